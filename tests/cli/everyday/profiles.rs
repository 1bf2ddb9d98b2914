//! Which setting counts.

use std::fs;

use super::User;
use crate::support::sandbox::{PASSWORD, Ran, Sandbox};
use crate::support::servers::S3Server;

#[test]
fn the_profile_applies_unless_paths_are_named() {
    let user = User::with(
        "exclude = ['*.iso', '~/source/cache']\nexclude-file = 'skip.txt'\ntag = 'nightly'\nhost = 'den'\nbefore = 'echo hooked'",
    );
    fs::write(user.config_folder().join("skip.txt"), "*.log").unwrap();
    for name in ["a.iso", "b.log", "cache/c"] {
        user.write(name, "");
    }
    user.types("backup").exits(0).says("hooked");
    assert_eq!(user.saved_names(), "kept.txt ");
    user.types("backup --exclude !a.iso --tag manual --host attic")
        .exits(0);
    assert_eq!(user.saved_names(), "a.iso kept.txt ");
    user.types("backup source --profile default")
        .exits(0)
        .says("hooked");
    assert_eq!(user.saved_names(), "kept.txt ");
    assert_eq!(user.types("backup source").exits(0).stderr, "");
    assert_eq!(user.saved_names(), "a.iso b.log cache kept.txt ");
    assert_eq!(
        user.listed("tags"),
        ["[nightly]", "[manual]", "[nightly]", "[]"]
    );
    assert_eq!(user.listed("host")[..2], ["den", "attic"]);
}

#[test]
fn a_named_profile_inherits_all_but_what_names_the_series() {
    let user = User::with(
        "label = 'all'\ncompression = 'none'\n[profile.logs]\npaths = '../../source/logs'\n[profile.bare]",
    );
    user.write("logs/log", "again ".repeat(10_000));
    let saved = |words| {
        user.types(words).exits(0).json()["saved_by_compression"]
            .as_u64()
            .unwrap()
    };
    assert!(saved("backup --profile logs --json -n --compression fast") > 50_000);
    assert_eq!(saved("backup --profile logs --json"), 0);
    assert_eq!(user.saved_names(), "logs ");
    user.types("backup").exits(0);
    Ran::of(user.typing("backup").env("DEDUP_PROFILE", "logs")).exits(0);
    assert_eq!(user.listed("label"), ["null", "all", "null"]);
    user.types("backup --profile bare")
        .exits(2)
        .says("paths = [");
}

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let user = User(Sandbox::encrypted());
    user.configure("repo = '~/repo'\npassword-file = '~/right'\n[profile.other]\npassword-command = 'echo wrong'");
    fs::write(user.home.join("right"), PASSWORD).unwrap();
    for (flags, variable, status) in [
        ("", ("UNUSED", ""), 0),
        ("", ("DEDUP_REPO", "absent"), 10),
        (" -r repo", ("DEDUP_REPO", "absent"), 0),
        ("", ("DEDUP_PASSWORD", "wrong"), 12),
        (" --password-file right", ("DEDUP_PASSWORD", "wrong"), 0),
        (" --profile other", ("UNUSED", ""), 12),
        (" --profile other", ("DEDUP_PASSWORD_FILE", "right"), 0),
        ("", ("XDG_CONFIG_HOME", "/nonexistent"), 10),
        ("", ("DEDUP_CONFIG", "absent"), 1),
        (
            " --config .config/dedup/config.toml",
            ("DEDUP_CONFIG", "absent"),
            0,
        ),
    ] {
        Ran::of(user.typing(&format!("snapshots{flags}")).envs([variable])).exits(status);
    }
}

#[test]
fn the_env_table_reaches_the_store_and_gives_way_to_the_environment() {
    let (user, server) = (User(Sandbox::bare()), S3Server::start());
    let variables = server
        .variables()
        .map(|(name, value)| format!("{name} = '{value}'\n"));
    user.configure(format!(
        "repo = 's3://{}/mine'\n[env]\n{}",
        S3Server::BUCKET,
        variables.concat()
    ));
    user.types("init --no-encryption").exits(0);
    assert!(server.bucket_folder().join("mine/config").is_dir());
    Ran::of(
        user.typing("snapshots")
            .env("AWS_SECRET_ACCESS_KEY", "wrong"),
    )
    .exits(1);
}

#[test]
fn a_tilde_in_a_pattern_is_the_home_whatever_its_name() {
    let user = User::with("");
    user.write("me [1]*/junk", "");
    user.write("me [1]*/work", "");
    std::os::unix::fs::symlink("source/me [1]*", user.home.join("link")).unwrap();
    user.configure("repo = '../../repo'\npaths = '~'\nexclude = ['~/junk', '~/.*']");
    let in_other_home = |words| {
        let mut command = user.typing(words);
        command
            .env("HOME", user.home.join("link"))
            .env("XDG_CONFIG_HOME", user.home.join(".config"));
        Ran::of(&mut command).exits(0).text()
    };
    in_other_home("backup");
    assert_eq!(in_other_home("ls latest:~"), "work\n");
}
