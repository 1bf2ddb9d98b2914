//! Real processes, racing and being killed.

use std::process::{Child, Stdio};
use std::time::Instant;

use crate::support::data::noise;
use crate::support::sandbox::{Ran, Sandbox};

const ROUNDS: u64 = 200;
const VERSIONS: u8 = 5;

fn files(version: u8) -> [(&'static str, Vec<u8>); 2] {
    let mut edited = noise(0, 4000);
    edited[usize::from(version) * 500] ^= 1;
    [
        ("edited", edited),
        ("own", noise(1 + u64::from(version), 2000)),
    ]
}

fn spawn(sandbox: &Sandbox, args: &str) -> Child {
    let mut command = sandbox.command(args.split(' '));
    command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

fn backup(sandbox: &Sandbox, version: u8) -> Child {
    spawn(
        sandbox,
        &format!("backup source/{version} --as /data --tag {version}"),
    )
}

fn assert_every_snapshot_restores(sandbox: &Sandbox) {
    let snapshots = sandbox.ok(["snapshots", "--json"]).json();
    assert!(!snapshots.as_array().unwrap().is_empty());
    for snapshot in snapshots.as_array().unwrap() {
        for (name, bytes) in files(snapshot["tags"][0].as_str().unwrap().parse().unwrap()) {
            let spot = format!("{}:/data/{name}", snapshot["id"].as_str().unwrap());
            assert!(sandbox.ok(["cat", &spot]).stdout == bytes);
        }
    }
}

#[test]
fn racing_and_killed_processes_break_no_snapshot() {
    let sandbox = Sandbox::new();
    for version in 0..VERSIONS {
        for (name, bytes) in files(version) {
            sandbox.write(format!("{version}/{name}"), bytes);
        }
    }
    let started = Instant::now();
    Ran::from(backup(&sandbox, 0).wait_with_output().unwrap()).exits(0);
    // Kills are spread over the time that a round takes on this machine.
    let (mut span, mut killed) = (started.elapsed(), 0);
    for round in 0..ROUNDS {
        let dice = noise(round, 5);
        let prune = "forget --keep-last 1 --prune --max-unused 0 --grace";
        let started = Instant::now();
        let mut racers = [
            spawn(&sandbox, &format!("{prune} 0")),
            backup(&sandbox, dice[0] % VERSIONS),
            match dice[1] % 2 {
                0 => backup(&sandbox, dice[2] % VERSIONS),
                _ => spawn(&sandbox, &format!("{prune} 1d")),
            },
        ];
        std::thread::sleep(span.mul_f64(f64::from(dice[3]) / 400.0));
        racers[usize::from(dice[4]) % 3].kill().unwrap();
        for racer in racers {
            let ran = Ran::from(racer.wait_with_output().unwrap());
            killed += u64::from(ran.status.is_none());
            let gave_up = ran.status == Some(1) && ran.stderr.contains("again");
            assert!(
                matches!(ran.status, None | Some(0)) || gave_up,
                "round {round}: {}",
                ran.stderr
            );
        }
        span = started.elapsed();
        // This fails unless every snapshot is whole.
        sandbox.ok(["prune", "--dry-run"]);
        if round % 25 == 0 {
            assert_every_snapshot_restores(&sandbox);
        }
    }
    assert!(killed > 0);
    sandbox.ok(["prune", "--max-unused", "0"]);
    assert_every_snapshot_restores(&sandbox);
}
