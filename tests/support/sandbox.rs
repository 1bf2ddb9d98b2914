//! A scratch home in which to run the real binary.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use serde_json::Value;

pub const PASSWORD: &str = "correct horse";

/// A folder with a source, a repository and XDG folders of its own.
pub struct Sandbox {
    _folder: tempfile::TempDir,
    pub home: PathBuf,
    /// Exists, and starts empty.
    pub source: PathBuf,
    pub repo: PathBuf,
    password: Option<&'static str>,
}

/// How a command ended.
pub struct Ran {
    pub status: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        Self {
            status: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        command.output().unwrap().into()
    }

    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(
            self.status,
            Some(status),
            "stdout: {}\nstderr: {}",
            self.text(),
            self.stderr
        );
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(
            self.stderr.contains(words),
            "no {words:?} in: {}",
            self.stderr
        );
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap()
    }
}

impl Sandbox {
    /// With no repository yet, and no password.
    pub fn bare() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let home = folder.path().canonicalize().unwrap();
        let (source, repo) = (home.join("source"), home.join("repo"));
        fs::create_dir(&source).unwrap();
        Self {
            _folder: folder,
            home,
            source,
            repo,
            password: None,
        }
    }

    /// With an unencrypted repository, which spares each command the key derivation.
    pub fn new() -> Self {
        let sandbox = Self::bare();
        sandbox.ok(["init", "--no-encryption"]);
        sandbox
    }

    pub fn encrypted() -> Self {
        let mut sandbox = Self::bare();
        sandbox.password = Some(PASSWORD);
        sandbox.ok(["init"]);
        sandbox
    }

    /// The binary, in the sandbox's home and with nothing of the real environment but `PATH`.
    pub fn command(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = self.program(env!("CARGO_BIN_EXE_dedup"));
        command.args(args);
        command
    }

    /// Any program, with the environment of [`Self::command`].
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.home)
            .stdin(Stdio::null())
            .env_clear();
        command
            .env("PATH", std::env::var_os("PATH").unwrap_or_default())
            .env("HOME", &self.home)
            .env("TZ", "UTC");
        command
            .env("DEDUP_REPO", &self.repo)
            .envs(self.password.map(|password| ("DEDUP_PASSWORD", password)));
        command
    }

    pub fn run(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Ran {
        Ran::of(&mut self.command(args))
    }

    #[track_caller]
    pub fn ok(&self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Ran {
        self.run(args).exits(0)
    }

    /// Backs up the source, and gives the JSON summary.
    #[track_caller]
    pub fn backup(&self, flags: &[&str]) -> Value {
        self.ok(["backup", "source", "--json"].iter().chain(flags))
            .json()
    }

    /// `SNAP:PATH` for a path within the source.
    pub fn spot(&self, snapshot: &str, within: &str) -> String {
        format!("{snapshot}:{}", self.source.join(within).display())
    }

    /// Restores the latest source into a folder of the home, and gives the JSON summary.
    #[track_caller]
    pub fn restore(&self, into: &str, flags: &[&str]) -> Value {
        self.ok(
            ["restore", &self.spot("latest", ""), "--to", into, "--json"]
                .iter()
                .chain(flags),
        )
        .json()
    }

    /// Asserts that the latest snapshot restores to exactly what the source is now.
    #[track_caller]
    pub fn assert_restores(&self) {
        let target = tempfile::tempdir_in(&self.home).unwrap();
        self.restore(target.path().to_str().unwrap(), &[]);
        super::tree::assert_same(&self.source, target.path());
        super::tree::unlock(target.path());
    }

    /// Writes a file within the source, making its folders.
    pub fn write(&self, within: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.source.join(within);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub fn cache(&self) -> PathBuf {
        self.home.join(".cache/dedup")
    }

    /// The repository's files whose paths within it start with `prefix`, sorted.
    pub fn stored(&self, prefix: &str) -> Vec<PathBuf> {
        let mut files = super::tree::files(&self.repo);
        files.retain(|file| {
            file.strip_prefix(&self.repo)
                .unwrap()
                .to_str()
                .unwrap()
                .starts_with(prefix)
        });
        files
    }

    pub fn stored_bytes(&self) -> u64 {
        self.stored("")
            .iter()
            .map(|file| file.metadata().unwrap().len())
            .sum()
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        super::tree::unlock(&self.home);
    }
}
