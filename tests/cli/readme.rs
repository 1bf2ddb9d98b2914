//! The README's commands work as they are written, and the documents' links lead somewhere.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::support::sandbox::{PASSWORD, Ran, Sandbox};
use crate::support::tree;

fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn its_commands_back_up_and_restore() {
    let readme = fs::read_to_string(project().join("README.md")).unwrap();
    let blocks: Vec<&str> = readme
        .split("```sh\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    let [first_backup, tests, tour] = blocks[..] else {
        panic!("the README has a block that is not tested")
    };
    // That command is what runs this test.
    assert_ne!(
        project()
            .join(tests.trim())
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o100,
        0
    );

    let sandbox = Sandbox::bare();
    for folder in ["docs", "Documents"] {
        fs::create_dir(sandbox.home.join(folder)).unwrap();
        fs::write(sandbox.home.join(folder).join("note.txt"), folder).unwrap();
    }
    let run = |block: &str, password: Option<&str>| {
        // The binary is built already, and the other disk is in the sandbox.
        let script = block
            .replace("cargo run --release --locked --", "dedup")
            .replace("/mnt/disk", "$HOME");
        let mut shell = sandbox.program("sh");
        shell.args([
            "-ec",
            &format!("dedup() {{ \"$BINARY\" \"$@\"; }}\n{script}"),
        ]);
        shell
            .env("BINARY", env!("CARGO_BIN_EXE_dedup"))
            .env_remove("DEDUP_REPO");
        Ran::of(shell.envs(password.map(|password| ("DEDUP_PASSWORD", password)))).exits(0)
    };
    run(first_backup, None).says(".local/share/dedup");
    assert_eq!(
        run("dedup cat latest:\"$HOME/docs/note.txt\"", None).text(),
        "docs"
    );
    run(tour, Some(PASSWORD));
    tree::assert_same(
        &sandbox.home.join("Documents"),
        &sandbox.home.join("restored"),
    );
}

#[test]
fn links_between_documents_lead_to_files() {
    let mut pages = tree::files(&project().join("docs"));
    pages.retain(|page| page.extension().is_some_and(|extension| extension == "md"));
    pages.extend(["README.md", "repo-format.md"].map(|page| project().join(page)));
    for page in pages {
        for rest in fs::read_to_string(&page).unwrap().split("](").skip(1) {
            let target = rest.split([')', '#']).next().unwrap();
            assert!(
                target.contains("://") || page.with_file_name(target).exists(),
                "{page:?} links to {target}"
            );
        }
    }
}
