//! The command line. This module is the `dedup` program's, and no part of the library's promise.

mod args;
mod backup;
mod benchmark;
mod cat;
mod context;
mod init;
mod json;
mod key;
mod ls;
mod output;
mod password;
mod restore;
mod snapshots;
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
