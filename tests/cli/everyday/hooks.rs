//! The commands around a profile's backup.

use std::fs;

use super::User;

const AFTER: &str = "after = 'echo \"after $DEDUP_STATUS $DEDUP_SNAPSHOT\" >> log'";
const ON_FAILURE: &str = "on-failure = 'echo \"failure $DEDUP_STATUS $DEDUP_ERROR\" >> log'";

fn log(user: &User) -> String {
    fs::read_to_string(user.config_folder().join("log")).unwrap_or_default()
}

#[test]
fn hooks_run_around_a_backup_but_not_a_dry_run() {
    let before = "before = ['echo \"before $DEDUP_PROFILE\" | tee log', 'touch \"$DEDUP_REPO/../source/dump\"']";
    let user = User::with(&[before, AFTER, ON_FAILURE].join("\n"));
    user.types("backup --dry-run").exits(0);
    assert_eq!(log(&user), "");
    let summary = user
        .types("backup --json")
        .exits(0)
        .says("before default")
        .json();
    assert_eq!(
        log(&user),
        format!(
            "before default\nafter 0 {}\n",
            summary["id"].as_str().unwrap()
        )
    );
    assert_eq!(user.saved_names(), "dump kept.txt ");
}

#[test]
fn a_failing_before_stops_the_backup() {
    let user = User::with(
        &[
            "before = ['exit 7', 'echo later >> log']",
            AFTER,
            ON_FAILURE,
        ]
        .join("\n"),
    );
    user.types("backup")
        .exits(1)
        .says("'before' command failed (exit status: 7)");
    assert!(log(&user).starts_with("failure 1 the 'before' command failed"));
    assert_eq!(
        (log(&user).lines().count(), user.listed("id").len()),
        (1, 0)
    );
}

#[test]
fn every_other_failure_runs_on_failure_and_keeps_its_status() {
    let user = User::with(
        &[
            AFTER,
            ON_FAILURE,
            "[profile.late]\npaths = '~/source'\nafter = 'false'",
        ]
        .join("\n"),
    );
    user.types("backup source absent --profile default")
        .exits(3);
    user.types("backup -r absent").exits(10);
    user.types("backup --profile late").exits(1);
    let log = log(&user);
    let starts: Vec<&str> = log.lines().map(|line| &line[..20]).collect();
    assert_eq!(
        starts,
        [
            "failure 3 some files",
            "failure 10 there is ",
            "failure 1 the 'after"
        ]
    );

    let user = User::with("on-failure = 'false'");
    user.types("backup -r absent")
        .exits(10)
        .says("no repository")
        .says("'on-failure' command failed");
}

#[test]
fn a_name_reaches_a_hook_as_text() {
    let user = User::with(ON_FAILURE);
    let name = "$(touch>one)`touch>two`\";touch>three;\"";
    user.types(&format!("backup --profile default {name}"))
        .exits(1);
    assert!(log(&user).contains(name));
    assert_eq!(fs::read_dir(user.config_folder()).unwrap().count(), 2);
}
