//! The command line. A command parses its request, calls one operation and shows the result.

mod accounts;
mod args;
mod bump;
mod check;
mod coins;
mod context;
mod demo;
mod forecast;
mod import;
mod init;
mod inspect;
mod lists;
mod logging;
mod moving;
mod output;
mod payouts;
mod psbt;
mod recovery;
mod reload;
mod restore;
mod run;
mod shadow;
mod sim;
mod status;
mod switches;
mod tokens;

use std::io::{ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use args::{Cli, Command, QueueCommand};
use clap::{CommandFactory, Parser};
use output::{Out, Reported};
use serde_json::json;
use tokio::runtime::Builder;

use crate::daemon::once_reachable;
use crate::model::{printable, redacted};
use crate::queue::{PsbtError, Queue, QueueError};
use crate::store::Decision;

/// Runs `payoutd` with the arguments of this process.
pub fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(usage) => return refuse_usage(&usage),
    };
    let out = Out { json: cli.json };
    let runtime = Builder::new_multi_thread().enable_all().build();
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(dispatch(cli.command, &cli.config, out));
        // A call to a hanging node must not keep the process alive.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|io| io.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let message = format!("{error:#}")
                .lines()
                .map(|line| printable(line.trim_end()))
                .collect::<Vec<_>>()
                .join("\n");
            _ = writeln!(std::io::stderr(), "error: {message}");
            if out.json && !error.is::<Reported>() {
                let code = error.downcast_ref().map(QueueError::code);
                let code = code.or(error.downcast_ref().map(PsbtError::code)).unwrap_or("failed");
                _ = out
                    .show(&json!({"error": {"code": code, "message": message}}), |_| String::new());
            }
            ExitCode::FAILURE
        }
    }
}

/// These errors repeat the bad argument, which may be a private key that was pasted by mistake.
fn refuse_usage(usage: &clap::Error) -> ExitCode {
    let text = usage.to_string();
    let safe = redacted(&without_urls(&text));
    // Help and the version repeat no argument.
    if safe == text || !usage.use_stderr() {
        usage.exit()
    }
    safe.lines().for_each(output::note);
    ExitCode::from(2)
}

/// A database's URL may hold its password.
fn without_urls(text: &str) -> String {
    let is_secret = |word: &str| word.contains("://") && word.contains(['@', '?']);
    let words = text.split_inclusive(char::is_whitespace);
    words.map(|word| if is_secret(word) { "[a URL] " } else { word }).collect()
}

async fn dispatch(command: Command, config: &Path, out: Out) -> Result<()> {
    match command {
        Command::Demo(args) => demo::demo(args, out).await,
        Command::Init(args) => init::init(args, config, out).await,
        Command::Check { settings_only: true } => check::settings_only(config, out),
        Command::Check { .. } => check::check(config, out).await,
        Command::MoveDatabase { url } => moving::move_database(config, &url, out).await,
        Command::Restore { file } => restore::restore(config, file.as_deref(), out).await,
        Command::Shadow(args) => shadow::shadow(args, config, out).await,
        Command::Simulate(args) => sim::simulate(&args, out),
        Command::Replay(args) => sim::replay(&args, config, out).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "payoutd", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Command::Man { folder } => {
            std::fs::create_dir_all(&folder)?;
            Ok(clap_mangen::generate_to(Cli::command(), folder)?)
        }
        Command::Queue(command) => {
            let is_daemon = matches!(&command, QueueCommand::Run(args) if !args.once);
            let open = async || context::open(config, command.needs()).await;
            let mut queue =
                if is_daemon { once_reachable(open, output::warn).await? } else { open().await? };
            // The daemon logs them, in its log's format, and must pass no note on to a client.
            if !matches!(command, QueueCommand::Run(_)) {
                queue.store = queue.store.with_notes();
                queue.settings.warnings.iter().for_each(|warning| output::warn(warning));
            }
            let is_stop = command.is_stop();
            let outcome = on_queue(command, &queue, config, out).await;
            if is_stop {
                restore::keep_stops(&queue).await;
            }
            // The daemon's clients may hold connections for ever.
            let time_limit = std::time::Duration::from_secs(if is_daemon { 1 } else { 60 });
            _ = tokio::time::timeout(time_limit, queue.store.close()).await;
            outcome
        }
    }
}

async fn on_queue(command: QueueCommand, queue: &Queue, config: &Path, out: Out) -> Result<()> {
    use QueueCommand::*;
    match command {
        Run(args) => run::run(queue, config, args, out).await,
        Pay(args) => payouts::pay(queue, args, out).await,
        Import(args) => import::import(queue, args, out).await,
        Status => out.show(&queue.status().await?, status::describe),
        List(args) => lists::payouts(queue, args, out).await,
        Show { id } => inspect::payout(queue, &id, out).await,
        Batches(args) => lists::batches(queue, args, out).await,
        Batch { batch } => inspect::batch(queue, &batch, out).await,
        Events(range) => lists::events(queue, range, out).await,
        Coins => coins::coins(queue, out).await,
        Freeze(args) => coins::freeze(queue, args, out).await,
        Unfreeze(args) => coins::unfreeze(queue, args, out).await,
        Transfer(args) => payouts::transfer(queue, args, out).await,
        Block(args) => payouts::block(queue, args, out).await,
        Plan { flush } => forecast::plan(queue, flush, out).await,
        Quote { address, priority } => {
            forecast::quote(queue, address.as_deref(), priority, out).await
        }
        Cancel { id } => payouts::decide(queue, &id, Decision::Cancel, out).await,
        Approve { id } => payouts::decide(queue, &id, queue.approval(), out).await,
        Resolve(args) => payouts::resolve(queue, args, out).await,
        Priority { id, priority } => {
            payouts::decide(queue, &id, Decision::SetPriority(priority), out).await
        }
        Bump(args) => bump::bump(queue, args, out).await,
        Recovery(command) => recovery::run(queue, command, out).await,
        Flush => switches::flush(queue, out).await,
        Pause => switches::pause(queue, out).await,
        Resume { wallet_checked } => restore::resume(queue, wallet_checked, out).await,
        Export(args) => accounts::export(queue, &args, out).await,
        Statement(args) => accounts::statement(queue, &args, out).await,
        Backup { file } => restore::backup(queue, &file, out).await,
        Token(command) => tokens::run(queue, command, out).await,
        Webhook(command) => switches::webhook(queue, command, out).await,
        Psbt(command) => psbt::run(queue, command, out).await,
    }
}
