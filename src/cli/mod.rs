//! The command line. This module is the `dedup` program's, and no part of the library's promise.

mod args;
mod backup;
mod benchmark;
mod browse;
mod cat;
mod check;
mod context;
mod copy;
mod diff;
mod du;
mod export;
mod find;
mod forget;
mod import;
mod init;
mod json;
mod key;
mod ls;
mod output;
mod password;
mod prune;
mod recompress;
mod repair;
mod restore;
mod rewrite;
mod snapshots;
mod stats;
mod status;
mod terminal;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::context::{Context, Globals};
use self::status::{Outcome, Status};

/// Deduplicating, encrypted backups
#[derive(Parser)]
#[command(name = "dedup", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Args),
    Backup(Box<backup::Args>),
    Snapshots(snapshots::Args),
    Ls(ls::Args),
    Cat(cat::Args),
    Restore(restore::Args),
    Diff(diff::Args),
    Find(find::Args),
    Du(du::Args),
    Stats(stats::Args),
    Browse(browse::Args),
    Check(check::Args),
    Repair(repair::Args),
    Forget(forget::Args),
    Prune(prune::Args),
    Recompress(recompress::Args),
    Rewrite(rewrite::Args),
    Copy(copy::Args),
    Export(export::Args),
    Import(import::Args),
    Key(key::Args),
    Benchmark(benchmark::Args),
}

impl Command {
    fn run(self, context: &Context) -> Outcome {
        match self {
            Self::Init(args) => args.run(context),
            Self::Backup(args) => args.run(context),
            Self::Snapshots(args) => args.run(context),
            Self::Ls(args) => args.run(context),
            Self::Cat(args) => args.run(context),
            Self::Restore(args) => args.run(context),
            Self::Diff(args) => args.run(context),
            Self::Find(args) => args.run(context),
            Self::Du(args) => args.run(context),
            Self::Stats(args) => args.run(context),
            Self::Browse(args) => args.run(context),
            Self::Check(args) => args.run(context),
            Self::Repair(args) => args.run(context),
            Self::Forget(args) => args.run(context),
            Self::Prune(args) => args.run(context),
            Self::Recompress(args) => args.run(context),
            Self::Rewrite(args) => args.run(context),
            Self::Copy(args) => args.run(context),
            Self::Export(args) => args.run(context),
            Self::Import(args) => args.run(context),
            Self::Key(args) => args.run(context),
            Self::Benchmark(args) => args.run(context),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let Cli { command, globals } = Cli::parse();
    let context = Context::new(globals);
    let outcome = context
        .prepare_process()
        .and_then(|()| command.run(&context));
    let status = Status::conclude(outcome, &context.terminal);
    ExitCode::from(status as u8)
}
