//! `dedup backup`

use std::ffi::OsString;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use serde_json::json;

use super::args::{self, Excludes, LevelArg};
use super::context::{self, Context};
use super::output::{count, size};
use super::status::{Failure, Outcome, Status};
use crate::backup::{BackupOptions, BackupSummary};
use crate::base::error::{Error, Result};
use crate::base::lines::Text;
use crate::base::text::{bytes_path, show, show_path};
use crate::base::time::Time;
use crate::codec::E8e9;
use crate::repo::{InitOptions, OpenOptions, Repository};

#[derive(Clone, Copy, clap::ValueEnum)]
enum E8e9Arg {
    Auto,
    On,
    Off,
}

/// Make a snapshot of files and folders
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  dedup backup /home --exclude '*.iso' --exclude-caches\n  dedup backup --stdin db.sql -- pg_dumpall"
)]
pub(super) struct Args {
    /// What to back up; with --stdin, the command whose output to back up
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// Also back up the paths in this file, one on each line; - is standard input
    #[arg(long, value_name = "FILE")]
    files_from: Vec<PathBuf>,
    /// Back up standard input, or the output of the command after --, as a file of this name
    #[arg(long, value_name = "NAME", conflicts_with_all = ["files_from", "record_as"])]
    stdin: Option<PathBuf>,
    #[command(flatten)]
    excludes: Excludes,
    /// Leave out what is in folders with a CACHEDIR.TAG
    #[arg(long)]
    exclude_caches: bool,
    /// Do not go into other file systems
    #[arg(short = 'x', long)]
    one_file_system: bool,
    /// Record the one source under this path
    #[arg(long = "as", value_name = "PATH")]
    record_as: Option<PathBuf>,
    /// A word to find the snapshot by; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// Name the series by this, not by its paths
    #[arg(long)]
    label: Option<String>,
    /// Record this host name
    #[arg(long)]
    host: Option<String>,
    /// Record this date or time
    #[arg(long, value_parser = args::time)]
    time: Option<Time>,
    /// How hard to compress [default: the repository's level]
    #[arg(long, value_name = "LEVEL")]
    compression: Option<LevelArg>,
    /// When to filter x86 code before compressing it
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    e8e9: E8e9Arg,
    /// Store edited chunks whole, so that no stored data is read
    #[arg(long)]
    no_delta: bool,
    /// Read every file, even if it seems untouched
    #[arg(long)]
    force: bool,
    /// Accept a source that is empty although it was not last time
    #[arg(long)]
    allow_empty: bool,
    /// Say what would be stored, and store nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Args {
    fn options(&self) -> Result<BackupOptions> {
        let mut listed_paths = Vec::new();
        for list in &self.files_from {
            let text = Text::load_or_stdin(list)?;
            listed_paths.extend(text.lines().map(|line| bytes_path(line).to_owned()));
        }
        Ok(BackupOptions {
            compression: self.compression.map(Into::into),
            e8e9: match self.e8e9 {
                E8e9Arg::Auto => E8e9::Auto,
                E8e9Arg::On => E8e9::On,
                E8e9Arg::Off => E8e9::Off,
            },
            no_delta: self.no_delta,
            excludes: self.excludes.load()?,
            exclude_caches: self.exclude_caches,
            one_file_system: self.one_file_system,
            listed_paths,
            record_as: self.record_as.clone(),
            tags: self.tags.clone(),
            label: self.label.clone(),
            host: self.host.clone(),
            time: self.time,
            force: self.force,
            allow_empty: self.allow_empty,
            dry_run: self.dry_run,
        })
    }

    pub(super) fn run(self, context: &Context) -> Outcome {
        if self.paths.is_empty() && self.files_from.is_empty() && self.stdin.is_none() {
            return Err(Failure::Usage(
                "name what to back up, as in `dedup backup /home`".into(),
            ));
        }
        if self.stdin.is_some()
            && !self.paths.is_empty()
            && !std::env::args_os().any(|arg| arg == "--")
        {
            return Err(Failure::Usage(
                "--stdin takes no paths; to run a command, put -- before it".into(),
            ));
        }
        let (began, options) = (Instant::now(), self.options()?);
        let (repo, _scratch) = open_or_create(context, self.dry_run)?;
        let summary = match (&self.stdin, &self.paths[..]) {
            (None, paths) => repo.backup(paths, &options),
            (Some(name), []) => repo.backup_stream(name, &mut io::stdin(), &options),
            (Some(name), [program, arguments @ ..]) => repo.backup_stream(
                name,
                &mut CommandOutput::start(program, arguments)?,
                &options,
            ),
        }?;
        context.terminal.forgive_lost_snapshots();
        if context.globals.verbose {
            for pattern in &summary.unused_excludes {
                context.terminal.note(format_args!(
                    "pattern matched nothing: {}",
                    show(pattern.as_bytes())
                ));
            }
        }
        report(context, &summary, began.elapsed().as_secs_f64())?;
        Ok(if summary.left_out > 0 {
            Status::LeftOut
        } else {
            Status::Done
        })
    }
}

/// Opens the repository. Only the default one is made on demand; a dry run gets a throwaway instead.
pub(super) fn open_or_create(
    context: &Context,
    dry_run: bool,
) -> Outcome<(Repository, Option<tempfile::TempDir>)> {
    let (location, mut options) = (context.location()?, context.open_options());
    match context::open(&location, &options, &context.password()) {
        // A link to a disk that is not mounted must not be taken for an empty place.
        Err(Error::NoRepository(_))
            if context.named_location()?.is_none()
                && !location.folder().is_some_and(Path::is_symlink) => {}
        opened => return Ok((opened?, None)),
    }
    if dry_run {
        let scratch =
            tempfile::tempdir().map_err(|cause| Error::io("make a temporary folder", cause))?;
        let (settings, options) = (
            InitOptions {
                encrypted: false,
                ..InitOptions::default()
            },
            OpenOptions {
                cache_folder: None,
                state_folder: None,
                ..options
            },
        );
        return Ok((
            Repository::init(
                &crate::Location::parse(scratch.path().as_os_str())?,
                &settings,
                &options,
            )?,
            Some(scratch),
        ));
    }
    options.password = context.password().supplied()?;
    let encrypted = options.password.is_some();
    if let Some(folder) = location.folder() {
        crate::repo::local::make_private_folder(folder).map_err(Error::on("make", folder))?;
    }
    let repo = Repository::init(
        &location,
        &InitOptions {
            encrypted,
            ..InitOptions::default()
        },
        &options,
    )?;
    let sort = if encrypted {
        "an encrypted repository"
    } else {
        "an unencrypted repository (no password was given)"
    };
    context.terminal.note(format_args!(
        "Made {sort} at {location}.\nA backup belongs on another disk: make a repository there with `dedup init -r LOCATION`."
    ));
    Ok((repo, None))
}

pub(super) fn report(context: &Context, summary: &BackupSummary, seconds: f64) -> Result<()> {
    let BackupSummary {
        files_new,
        files_changed,
        files_unchanged,
        vanished,
        left_out,
        bytes,
        bytes_read,
        bytes_new,
        bytes_after_deltas,
        bytes_compressed,
        bytes_stored,
        ..
    } = *summary;
    let id = summary
        .snapshot
        .as_ref()
        .map(|snapshot| snapshot.id.to_string());
    let by_dedup = bytes.saturating_sub(bytes_new);
    let (by_deltas, by_compression) = (
        bytes_new - bytes_after_deltas,
        bytes_after_deltas.saturating_sub(bytes_compressed),
    );
    let json = json!({
        "id": id, "dry_run": id.is_none(), "incomplete": left_out > 0,
        "files_new": files_new, "files_changed": files_changed, "files_unchanged": files_unchanged,
        "vanished": vanished, "left_out": left_out,
        "bytes": bytes, "bytes_read": bytes_read, "bytes_stored": bytes_stored,
        "saved_by_dedup": by_dedup, "saved_by_deltas": by_deltas, "saved_by_compression": by_compression,
        "seconds": seconds,
    });
    let mut files =
        format!("Files: {files_new} new, {files_changed} changed, {files_unchanged} unchanged");
    if vanished > 0 {
        files += &format!(", {vanished} vanished");
    }
    let last = match id {
        None => "Dry run: nothing was stored".to_owned(),
        Some(id) if left_out > 0 => format!(
            "Snapshot {id:.8} is incomplete: {} left out",
            count(left_out, "path")
        ),
        Some(id) => format!("Snapshot {id:.8} saved in {seconds:.1} s"),
    };
    let data = format!(
        "Data:  {} in all, {} read, {} stored",
        size(bytes),
        size(bytes_read),
        size(bytes_stored)
    );
    let saved = format!(
        "Saved: {} by dedup, {} by deltas, {} by compression",
        size(by_dedup),
        size(by_deltas),
        size(by_compression)
    );
    context.summarise(&json, &[files, data, saved, last])
}

/// A command's output, which ends well only if the command does.
struct CommandOutput(Child);

impl CommandOutput {
    fn start(program: &OsString, arguments: &[OsString]) -> Result<Self> {
        let child = Command::new(program)
            .args(arguments)
            .env_remove("DEDUP_PASSWORD")
            .stdout(Stdio::piped())
            .spawn();
        child
            .map(Self)
            .map_err(|cause| Error::io(format!("run {}", show_path(program.as_ref())), cause))
    }
}

impl Read for CommandOutput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self
            .0
            .stdout
            .as_mut()
            .map_or(Ok(0), |output| output.read(buffer))?;
        if count == 0 && !buffer.is_empty() {
            let status = self.0.wait()?;
            if !status.success() {
                return Err(io::Error::other(format!(
                    "the command failed ({status}), so no snapshot was made"
                )));
            }
        }
        Ok(count)
    }
}

impl Drop for CommandOutput {
    fn drop(&mut self) {
        // It is still running only if the backup has failed, and that failure is the one to report.
        drop(self.0.kill().and_then(|()| self.0.wait()));
    }
}
