//! The command line. These comments are the help text and the man page.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::accounts::ExportArgs;
use super::context::Needs;
use super::demo::DemoArgs;
use super::import::ImportArgs;
use super::init::InitArgs;
use super::output::Range;
use super::payouts::PayArgs;
use super::psbt::PsbtCommand;
use super::recovery::RecoveryCommand;
use super::run::RunArgs;
use super::sim::{ReplayArgs, SimulateArgs};
use super::tokens::TokenCommand;
use crate::model::{FeeRate, PayoutState, Priority};
use crate::settings::DEFAULT_PATH;

/// Pays a Bitcoin wallet's withdrawals exactly once, at low fees
#[derive(Parser)]
#[command(name = "payoutd", version, max_term_width = 100)]
pub struct Cli {
    /// The settings file
    #[arg(long, global = true, env = "PAYOUTD_CONFIG", default_value = DEFAULT_PATH, value_name = "FILE")]
    pub config: PathBuf,
    /// Print one JSON value instead of tables
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Pay a queue on a throwaway regtest node, and show the fees saved
    Demo(DemoArgs),
    /// Write a settings file for a node, and check it
    Init(InitArgs),
    /// Check the settings, the database, the node, the wallet and the signer, changing nothing
    Check {
        /// Only the settings file and the block-list
        #[arg(long)]
        settings_only: bool,
    },
    #[command(flatten)]
    Queue(QueueCommand),
    /// Run the selector over lists of coins and payouts
    Simulate(SimulateArgs),
    /// Run the planner over a wallet's history
    Replay(ReplayArgs),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man { folder: PathBuf },
}

/// The commands that work on the database.
#[derive(Subcommand)]
pub enum QueueCommand {
    /// Run the daemon
    Run(RunArgs),
    /// Queue a payout
    Pay(PayArgs),
    /// Queue the payouts of a CSV file, all or none
    Import(ImportArgs),
    /// Show what waits, what is stuck and why, and what it all cost
    Status,
    /// List payouts in order of arrival
    List {
        /// Only those in this state
        #[arg(long)]
        state: Option<PayoutState>,
        #[command(flatten)]
        range: Range,
    },
    /// Show a payout and its history
    Show { id: String },
    /// List batches
    Batches(Range),
    /// List the wallet's confirmed coins
    Coins,
    /// Show what the next cycle would send, changing nothing
    Plan {
        /// As if every payout were due
        #[arg(long)]
        flush: bool,
    },
    /// Estimate a payout's fee
    Quote {
        address: Option<String>,
        #[arg(long, default_value = "normal")]
        priority: Priority,
    },
    /// Cancel a payout that is not yet signed
    Cancel { id: String },
    /// Approve a large payout that someone else submitted
    Approve { id: String },
    /// Decide on a payout that may have been paid already
    #[command(group = clap::ArgGroup::new("decision").required(true))]
    Resolve {
        id: String,
        /// The transaction that blocks it was its payment
        #[arg(long, group = "decision")]
        paid: bool,
        /// It is still owed, so pay it
        #[arg(long, group = "decision")]
        release: bool,
        /// It was not paid, and is no longer wanted
        #[arg(long, group = "decision")]
        cancel: bool,
        /// With --paid: the transaction that paid it, where several could have
        #[arg(long, conflicts_with_all = ["release", "cancel"])]
        txid: Option<bitcoin::Txid>,
    },
    /// Raise the fee of an unconfirmed batch
    Bump {
        /// A payout's id, a txid or a batch's number
        target: String,
        /// In sat/vB; the default is the going rate, or the smallest raise if that is higher
        #[arg(long)]
        fee_rate: Option<FeeRate>,
    },
    #[command(flatten)]
    Recovery(RecoveryCommand),
    /// Make every queued payout due now
    Flush,
    /// Sign nothing new until `resume`
    Pause,
    /// Undo `pause`
    Resume,
    /// List changes of state
    Events(Range),
    /// Write confirmed payouts and their fees for the accounts
    Export(ExportArgs),
    /// Copy the database, also while the daemon runs
    Backup { file: PathBuf },
    /// Manage API tokens
    #[command(subcommand)]
    Token(TokenCommand),
    /// Carry batches to an outside signer and back
    #[command(subcommand)]
    Psbt(PsbtCommand),
}

impl QueueCommand {
    pub fn needs(&self) -> Needs {
        use QueueCommand::*;
        match self {
            Recovery(RecoveryCommand::Audit | RecoveryCommand::Dismiss { .. }) => {
                Needs::ExistingDatabase
            }
            Pause | Resume | Cancel { .. } | Backup { .. } | Export(_) => Needs::ExistingDatabase,
            Status | List { .. } | Show { .. } | Batches(_) | Events(_) | Token(_) => {
                Needs::Database
            }
            Coins | Quote { .. } | Flush => Needs::Settings,
            _ => Needs::Blocklist,
        }
    }
}
