//! The flags that every command takes, and opening the repository by them.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use super::args;
use super::output::Output;
use super::password::PasswordSource;
use super::status::{Failure, Outcome, Status};
use super::terminal::Terminal;
use crate::base::error::{Error, Result};
use crate::base::monitor::{Monitor, Warning};
use crate::repo::local::xdg_folder;
use crate::repo::{OpenOptions, Repository};
use crate::store::{Location, StoreOptions};

/// How long an interrupted command has to tidy up. Being killed harms no repository.
const GRACE: Duration = Duration::from_secs(2);

#[derive(clap::Args, Clone, Debug)]
#[command(next_help_heading = "For every command")]
pub(super) struct Globals {
    /// A folder, s3://BUCKET/PREFIX or sftp://[USER@]HOST[:PORT]/PATH
    #[arg(
        short,
        long,
        global = true,
        env = "DEDUP_REPO",
        value_name = "LOCATION",
        hide_env_values = true
    )]
    pub(super) repo: Option<OsString>,
    /// Read the password from this file, not from DEDUP_PASSWORD or a prompt
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        conflicts_with = "password_command"
    )]
    password_file: Option<PathBuf>,
    /// Take the password from this shell command's output
    #[arg(long, global = true, value_name = "COMMAND")]
    password_command: Option<OsString>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// Print no progress and no summary
    #[arg(short, long, global = true)]
    pub(super) quiet: bool,
    /// Name each file that is acted on
    #[arg(short, long, global = true, overrides_with = "verbose")]
    pub(super) verbose: bool,
    /// Threads for each stage of work [default: one for each core]
    #[arg(long, global = true, value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Run this in place of ssh
    #[arg(long, global = true, value_name = "COMMAND")]
    ssh_command: Option<OsString>,
    /// Write at most this many bytes a second, such as 500k or 10M
    #[arg(long, global = true, value_name = "RATE", value_parser = args::rate)]
    limit_upload: Option<u64>,
    /// Read at most this many bytes a second
    #[arg(long, global = true, value_name = "RATE", value_parser = args::rate)]
    limit_download: Option<u64>,
}

/// What a command runs in.
pub(super) struct Context {
    pub(super) globals: Globals,
    pub(super) terminal: Arc<Terminal>,
}

impl Context {
    pub(super) fn new(globals: Globals) -> Self {
        Self {
            terminal: Arc::new(Terminal::new(globals.quiet, globals.verbose)),
            globals,
        }
    }

    /// Sets up signals and limits, once, before any command.
    pub(super) fn prepare_process(&self) -> Outcome<()> {
        crate::fs::keep_freed_memory();
        if let Err(cause) = crate::fs::raise_handle_limit() {
            self.terminal.warn(&Warning::Note(format!(
                "cannot raise the limit on open files: {cause}"
            )));
        }
        // A file size limit should fail the write, not kill the process. Under nohup, a hang-up stays ignored.
        let wanted = [SIGINT, SIGTERM, SIGXFSZ]
            .into_iter()
            .chain(std::io::IsTerminal::is_terminal(&std::io::stdout()).then_some(SIGHUP));
        let mut signals = signal_hook::iterator::Signals::new(wanted.clone())
            .map_err(|cause| Error::io("watch for signals", cause))?;
        // The handler itself sets the flag, before the end of a pipe that the same Ctrl-C closed is seen.
        for signal in wanted.filter(|&signal| signal != SIGXFSZ) {
            signal_hook::flag::register(signal, self.terminal.interrupt.clone())
                .map_err(|cause| Error::io("watch for signals", cause))?;
        }
        let terminal = self.terminal.clone();
        std::thread::spawn(move || {
            if signals.forever().any(|signal| signal != SIGXFSZ) {
                std::thread::sleep(GRACE);
                std::process::exit(
                    Status::conclude(Err(Error::Interrupted.into()), &terminal) as i32
                );
            }
        });
        Ok(())
    }

    /// The repository that the user named, if any.
    pub(super) fn named_location(&self) -> Outcome<Option<Location>> {
        let named = self.globals.repo.as_deref();
        named
            .map(|text| Location::parse(text).map_err(|error| Failure::Usage(error.to_string())))
            .transpose()
    }

    /// The named repository, or else the default one.
    pub(super) fn location(&self) -> Outcome<Location> {
        if let Some(named) = self.named_location()? {
            return Ok(named);
        }
        let folder = xdg_folder("XDG_DATA_HOME", ".local/share");
        let folder = folder.ok_or_else(|| {
            Failure::Usage(
                "there is no home folder for a default repository; name one with --repo".into(),
            )
        })?;
        Ok(Location::parse(folder.join("repo").as_os_str())?)
    }

    pub(super) fn password(&self) -> PasswordSource {
        PasswordSource {
            file: self.globals.password_file.clone(),
            command: self.globals.password_command.clone(),
            variable: "DEDUP_PASSWORD",
        }
    }

    pub(super) fn open_options(&self) -> OpenOptions {
        let Globals {
            ssh_command,
            limit_upload,
            limit_download,
            threads,
            ..
        } = self.globals.clone();
        let store = StoreOptions {
            ssh_command,
            limit_upload,
            limit_download,
            ..StoreOptions::default()
        };
        OpenOptions {
            threads,
            store,
            monitor: self.terminal.clone(),
            ..OpenOptions::default()
        }
    }

    /// Opens the repository of this command.
    pub(super) fn open(&self) -> Outcome<Repository> {
        Ok(open(
            &self.location()?,
            &self.open_options(),
            &self.password(),
        )?)
    }

    /// Opens it with no cache at all, for a command that must see what is really stored.
    pub(super) fn open_uncached(&self) -> Outcome<Repository> {
        let options = OpenOptions {
            cache_folder: None,
            ..self.open_options()
        };
        Ok(open(&self.location()?, &options, &self.password())?)
    }

    /// Standard output, with the progress bar out of its way.
    pub(super) fn output(&self) -> Output {
        self.terminal.end_progress();
        Output::new()
    }

    /// Prints what a command did: as JSON, as lines, or with `-q` not at all.
    pub(super) fn summarise(&self, json: &serde_json::Value, lines: &[String]) -> Result<()> {
        let mut output = self.output();
        let printed = match (self.globals.json, self.globals.quiet) {
            (true, _) => output.json(json),
            (false, false) => lines.iter().try_for_each(|line| output.line(line)),
            (false, true) => Ok(()),
        };
        match printed.and_then(|()| output.finish()) {
            // A reader that has gone must not hide the command's own status.
            Err(Error::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::BrokenPipe => {
                Ok(())
            }
            other => other,
        }
    }
}

/// Opens a repository, asking for a password only if it needs one.
pub(super) fn open(
    location: &Location,
    options: &OpenOptions,
    password: &PasswordSource,
) -> Result<Repository> {
    let site = Repository::site(location, options)?;
    let door = site.door()?;
    let password = if door.encrypted() {
        Some(password.existing(location)?)
    } else {
        password.supplied()?
    };
    site.open(&door, password.as_ref())
}
