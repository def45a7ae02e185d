//! The command line. These comments are the help text and the man page.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::accounts::{ExportArgs, StatementArgs};
use super::bump::BumpArgs;
use super::coins::{FreezeArgs, UnfreezeArgs};
use super::context::Needs;
use super::demo::DemoArgs;
use super::import::ImportArgs;
use super::init::InitArgs;
use super::lists::{BatchesArgs, ListArgs};
use super::output::Range;
use super::payouts::{BlockArgs, PayArgs, ResolveArgs, TransferArgs};
use super::psbt::PsbtCommand;
use super::recovery::RecoveryCommand;
use super::run::RunArgs;
use super::shadow::ShadowArgs;
use super::sim::{ReplayArgs, SimulateArgs};
use super::switches::WebhookCommand;
use super::tokens::TokenCommand;
use crate::model::Priority;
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
    /// Watch a wallet, signing nothing, and show what payoutd would have paid in fees
    Shadow(ShadowArgs),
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
    /// Put a backup in the database's place; the client then submits again, and `resume` ends it
    Restore {
        /// What `backup` wrote. Without it, the database that is in place is taken for an old copy
        file: Option<PathBuf>,
    },
    /// Copy everything into an empty PostgreSQL database, and retire the SQLite one
    MoveDatabase {
        /// As postgres://USER@HOST:PORT/NAME; the password comes from postgres.password_file
        url: String,
    },
    /// Run the selector over lists of coins and payouts
    Simulate(SimulateArgs),
    /// Run the planner over a wallet's history
    Replay(ReplayArgs),
    /// Print a shell's completion script
    Completions {
        /// The shell to write it for
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    Man {
        /// It is made if need be
        folder: PathBuf,
    },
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
    /// Move money to treasury.cold
    Transfer(TransferArgs),
    /// Show what waits, what is stuck and why, and what it all cost
    Status,
    /// Find payouts, in order of arrival
    List(ListArgs),
    /// Show a payout and its history
    Show {
        /// The payout's id
        id: String,
    },
    /// List batches
    Batches(BatchesArgs),
    /// Show a batch, with its versions and payouts
    Batch {
        /// The batch's number, or the txid of one of its versions
        batch: String,
    },
    /// List the wallet's confirmed coins
    Coins,
    /// Keep a deposit from every payment and sweep
    Freeze(FreezeArgs),
    /// Let a frozen or screened deposit be spent
    Unfreeze(UnfreezeArgs),
    /// Show what the next cycle would send and block, signing nothing
    Plan {
        /// As if every payout were due
        #[arg(long)]
        flush: bool,
    },
    /// Estimate a payout's fee
    Quote {
        /// Where it would go; the default is an address of the same type as the change
        address: Option<String>,
        /// How soon it would have to be paid
        #[arg(long, default_value = "normal")]
        priority: Priority,
    },
    /// Cancel a payout that is not yet signed
    Cancel {
        /// The payout's id
        id: String,
    },
    /// Stop a payout until `resolve --release`
    Block(BlockArgs),
    /// Approve a large payout that someone else submitted
    Approve {
        /// The payout's id
        id: String,
    },
    /// Decide on a blocked payout, such as one that may have been paid already
    Resolve(ResolveArgs),
    /// Change the priority of a payout that is not yet signed
    Priority {
        /// The payout's id
        id: String,
        /// How soon it must be paid
        priority: Priority,
    },
    /// Bump the fee of an unconfirmed batch
    Bump(BumpArgs),
    #[command(flatten)]
    Recovery(RecoveryCommand),
    /// Make every queued payout due now
    Flush,
    /// Sign nothing new until `resume`
    Pause,
    /// Undo `pause`, and end a restore
    Resume {
        /// After a restore onto a wallet that has no mark: it has seen every payment, and the later freezes and blocks have been repeated
        #[arg(long)]
        wallet_checked: bool,
    },
    /// List changes of state
    Events(Range),
    /// Write confirmed payouts and their fees for the accounts
    Export(ExportArgs),
    /// Lead from a period's opening balance to the wallet's closing balance
    Statement(StatementArgs),
    /// Copy the database, also while the daemon runs
    Backup {
        /// A new file to write
        file: PathBuf,
    },
    /// Manage API tokens
    #[command(subcommand)]
    Token(TokenCommand),
    /// Skip or resend webhooks
    #[command(subcommand)]
    Webhook(WebhookCommand),
    /// Carry batches to an outside signer and back
    #[command(subcommand)]
    Psbt(PsbtCommand),
}

impl QueueCommand {
    /// Whether it may stop or release money, which the node's wallet must then keep.
    pub fn is_stop(&self) -> bool {
        use QueueCommand::*;
        matches!(
            self,
            Pause
                | Resume { .. }
                | Cancel { .. }
                | Block(_)
                | Resolve(_)
                | Freeze(_)
                | Unfreeze(_)
                | Token(TokenCommand::Revoke { .. })
                | Recovery(RecoveryCommand::Recall { .. })
        )
    }

    pub fn needs(&self) -> Needs {
        use QueueCommand::*;
        match self {
            Pause | Resume { .. } | Cancel { .. } | Backup { .. } | Export(_) => {
                Needs::ExistingDatabase
            }
            Statement(_) | Recovery(RecoveryCommand::Audit | RecoveryCommand::Dismiss { .. }) => {
                Needs::ExistingWallet
            }
            Status | List(_) | Show { .. } | Batches(_) | Batch { .. } | Events(_) | Token(_) => {
                Needs::Database
            }
            Transfer(_)
            | Unfreeze(_)
            | Coins
            | Quote { .. }
            | Flush
            | Priority { .. }
            | Approve { .. }
            | Webhook(_) => Needs::Settings,

            _ => Needs::Blocklist,
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    fn without_help(command: &clap::Command) -> Vec<String> {
        let name = command.get_name();
        let arguments = command.get_arguments().filter(|argument| argument.get_help().is_none());
        let mut bare: Vec<_> =
            arguments.map(|argument| format!("{name} {}", argument.get_id())).collect();
        bare.extend(command.get_about().is_none().then(|| name.to_owned()));
        bare.extend(command.get_subcommands().flat_map(without_help));
        bare
    }

    #[test]
    fn every_command_and_argument_has_help() {
        assert_eq!(without_help(&super::Cli::command()), [""; 0]);
    }
}
