//! What a distant S3 service costs: `cargo bench --bench remote -- FOLDER [--requests]`.
//!
//! It backs FOLDER up through a proxy on loopback and restores it, with and without a delay on every
//! request. `--requests` lists the requests. `DEDUP` names another binary to measure, `ROUNDS` how
//! many runs to take the best of (3), and `TMPDIR` where the repository and the restored files go.

#[path = "../tests/support/servers/mod.rs"]
pub mod servers;

use std::env;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use servers::{Control, Rules, S3Server};

const DELAY: Duration = Duration::from_millis(50);
const STEPS: [&str; 3] = ["first backup", "unchanged backup", "full restore"];

struct Measured {
    seconds: f64,
    requests: Vec<String>,
}

struct Bench {
    server: S3Server,
    control: Control,
    scratch: tempfile::TempDir,
}

impl Bench {
    /// Runs one command on the machine whose home has this name.
    fn run(&self, machine: &str, args: &[&OsStr]) -> Measured {
        let binary = env::var_os("DEDUP").unwrap_or_else(|| env!("CARGO_BIN_EXE_dedup").into());
        let mut command = Command::new(binary);
        command
            .args(args)
            .stdin(Stdio::null())
            .env_clear()
            .envs(self.server.variables())
            .env("HOME", self.scratch.path().join(machine))
            .env("DEDUP_REPO", format!("s3://{}/repo", S3Server::BUCKET))
            .env("DEDUP_PASSWORD", "benchmark");
        // Otherwise one step would pay for writing out the files of the one before.
        rustix::fs::sync();
        let began = Instant::now();
        let output = command.output().expect("cannot run the binary");
        let seconds = began.elapsed().as_secs_f64();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{args:?} failed: {complaint}");
        Measured {
            seconds,
            requests: self.control.take_requests(),
        }
    }
}

/// Measures the [`STEPS`] on a new repository. The restore is on a machine with no cache.
fn round(folder: &Path, delay: Duration) -> [Measured; 3] {
    let (server, control) = S3Server::behind_proxy();
    let bench = Bench {
        server,
        control,
        scratch: tempfile::tempdir().expect("cannot make a temporary folder"),
    };
    bench.run("old", &["init".as_ref()]);
    bench.control.set(Rules {
        delay,
        ..Rules::default()
    });
    let target = bench.scratch.path().join("restored");
    let backup = ["backup".as_ref(), folder.as_os_str()];
    let restore = [
        "restore".as_ref(),
        "latest".as_ref(),
        "--to".as_ref(),
        target.as_os_str(),
    ];
    [
        bench.run("old", &backup),
        bench.run("old", &backup),
        bench.run("new", &restore),
    ]
}

fn main() -> ExitCode {
    let args: Vec<_> = env::args_os().skip(1).collect();
    let has = |flag: &str| args.iter().any(|arg| arg == flag);
    // `cargo bench` passes this, and `cargo test` does not.
    if !has("--bench") {
        return ExitCode::SUCCESS;
    }
    let Some(folder) = args
        .iter()
        .find(|arg| !arg.as_encoded_bytes().starts_with(b"-"))
    else {
        println!("remote: skipped; run `cargo bench --bench remote -- FOLDER`");
        return ExitCode::SUCCESS;
    };
    let folder = PathBuf::from(folder);
    let rounds = env::var("ROUNDS").map_or(Some(3), |text| text.parse().ok());
    let (true, Some(rounds @ 1usize..)) = (folder.is_dir(), rounds) else {
        eprintln!("remote: {folder:?} must be a folder, and ROUNDS a number above 0");
        return ExitCode::FAILURE;
    };
    let runs: Vec<_> = (0..rounds)
        .map(|_| [Duration::ZERO, DELAY].map(|delay| round(&folder, delay)))
        .collect();

    println!("| step | requests | seconds | with {DELAY:?} added | ratio |\n|---|---|---|---|---|");
    for (step, name) in STEPS.iter().enumerate() {
        let requests = runs.iter().flatten().map(|run| run[step].requests.len());
        let [near, far] = [0, 1].map(|delay| {
            let seconds = runs.iter().map(|pair| pair[delay][step].seconds);
            seconds.fold(f64::INFINITY, f64::min)
        });
        let (requests, ratio) = (requests.max().unwrap_or(0), far / near);
        println!("| {name} | {requests} | {near:.2} | {far:.2} | {ratio:.2} |");
    }
    if has("--requests") {
        for (name, measured) in STEPS.iter().zip(&runs[0][1]) {
            println!("\n{name}:\n  {}", measured.requests.join("\n  "));
        }
    }
    ExitCode::SUCCESS
}
