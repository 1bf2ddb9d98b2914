//! `--stdin`

use std::io::Write;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::basics::kit::{shell, snapshots};
use crate::support::data::noise;
use crate::support::sandbox::{Ran, Sandbox};

#[test]
fn standard_input_or_a_commands_output_becomes_a_file() {
    let sandbox = Sandbox::new();
    sandbox.write("dump", noise(1, 5_000_000));
    shell(
        &sandbox,
        "cat source/dump | $DEDUP backup --stdin dumps/db.sql",
    )
    .exits(0);
    assert!(sandbox.ok(["cat", "latest:/dumps/db.sql"]).stdout == noise(1, 5_000_000));
    sandbox
        .run(["backup", "--stdin", "dumps/db.sql"])
        .exits(1)
        .says("--allow-empty");
    sandbox
        .run(["backup", "--stdin", "/"])
        .exits(1)
        .says("file name");

    // Its arguments reach it as they are, and the password does not.
    let script = r#"DEDUP_PASSWORD=secret $DEDUP backup --stdin out -- sh -c 'echo "$0$DEDUP_PASSWORD"' '$(a); b'"#;
    shell(&sandbox, script).exits(0);
    assert_eq!(sandbox.ok(["cat", "latest:/out"]).text(), "$(a); b\n");
}

#[test]
fn a_command_that_fails_leaves_no_snapshot() {
    let sandbox = Sandbox::new();
    sandbox.write("dump", noise(1, 3_000_000));
    for script in [
        "cat source/dump; exit 7",
        "echo half; kill -9 $$",
        "exit 1",
        "echo all; exec >&-; sleep 0.1; exit 1",
    ] {
        sandbox
            .run(["backup", "--stdin", "db.sql", "--", "sh", "-c", script])
            .exits(1)
            .says("the command failed");
    }
    sandbox
        .run(["backup", "--stdin", "db.sql", "--", "./absent"])
        .exits(1)
        .says("cannot run ./absent");
    assert!(snapshots(&sandbox).is_empty());
}

#[test]
fn ctrl_c_is_not_taken_for_the_end_of_the_stream() {
    let sandbox = Sandbox::new();
    for feeder_ends in [true, false] {
        let mut command = sandbox.command(["backup", "--stdin", "db.sql"]);
        let mut child = command
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut input = child.stdin.take().unwrap();
        input.write_all(&noise(1, 1_500_000)).unwrap();
        kill_process(Pid::from_child(&child), Signal::INT).unwrap();
        let _still_open = (!feeder_ends).then_some(input);
        Ran::from(child.wait_with_output().unwrap())
            .exits(130)
            .says("interrupted");
    }
    assert!(snapshots(&sandbox).is_empty());
}
