//! The commands that a profile runs around its backup.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::base::error::Error;
use crate::base::monitor::Monitor;
use crate::cli::context::Context;
use crate::cli::status::{Outcome, Status};
use crate::snapshot::SnapshotId;

/// Each is a list of shell commands, which stops at the first that fails.
#[derive(Clone, Default)]
pub(in crate::cli) struct Hooks {
    pub(super) before: Vec<String>,
    pub(super) after: Vec<String>,
    pub(super) on_failure: Vec<String>,
}

/// What a hook is told. It goes into variables, never into the command's text.
#[derive(Default)]
struct News {
    snapshot: Option<SnapshotId>,
    status: Option<Status>,
    error: String,
}

impl Hooks {
    /// Runs `backup`, which notes the snapshot that it makes, between the hooks.
    pub(in crate::cli) fn around(
        &self,
        context: &Context,
        backup: impl FnOnce(&mut Option<SnapshotId>) -> Outcome,
    ) -> Outcome {
        let mut news = News::default();
        let mut outcome =
            run(context, "before", &self.before, &news).and_then(|()| backup(&mut news.snapshot));
        if matches!(outcome, Ok(Status::Done)) {
            news.status = Some(Status::Done);
            outcome = run(context, "after", &self.after, &news).and(outcome);
        }
        news.error = match &outcome {
            Ok(Status::Done) => return outcome,
            _ if context.terminal.interrupted() => Error::Interrupted.to_string(),
            Ok(Status::LeftOut) => "some files were left out".into(),
            Ok(_) => "the repository is damaged; run `dedup check`".into(),
            Err(failure) => failure.to_string(),
        };
        // The cause is printed before the hook's own output, and its status is the one that counts.
        let status = Status::conclude(outcome, &context.terminal);
        news.status = Some(status);
        if let Err(failure) = run(context, "on-failure", &self.on_failure, &news) {
            context.terminal.error(&failure);
        }
        Ok(status)
    }
}

fn run(context: &Context, hook: &str, commands: &[String], news: &News) -> Outcome<()> {
    let profile = context.profile();
    for text in commands {
        context.terminal.end_progress();
        let mut command = Command::new("sh");
        // Standard input may be the data to back up, and standard output is for dedup's own results.
        command
            .arg("-c")
            .arg(text)
            .stdin(Stdio::null())
            .stdout(io::stderr());
        if let Some(file) = &profile.file {
            command
                .env("DEDUP_CONFIG", file)
                .current_dir(file.parent().unwrap_or(Path::new("/")));
        }
        let location = context.location().ok();
        let folder = location.as_ref().and_then(|location| location.folder());
        let repo = folder
            .map(Path::as_os_str)
            .or(context.globals.repo.as_deref());
        let status = command
            .env_remove("DEDUP_PASSWORD")
            .env("DEDUP_PROFILE", &profile.name)
            .envs(repo.map(|repo| ("DEDUP_REPO", repo)))
            .env(
                "DEDUP_SNAPSHOT",
                news.snapshot.map(|id| id.to_string()).unwrap_or_default(),
            )
            .env(
                "DEDUP_STATUS",
                news.status
                    .map(|status| (status as u8).to_string())
                    .unwrap_or_default(),
            )
            .env("DEDUP_ERROR", &news.error)
            .status()
            .map_err(|cause| Error::io(format!("run the '{hook}' command"), cause))?;
        if !status.success() {
            let file = profile.shown_file();
            return Err(Error::Refused(format!(
                "the '{hook}' command failed ({status}); it is in {file}, so run it by hand to see why"
            ))
            .into());
        }
    }
    Ok(())
}
