//! Streams out.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use super::{set_attribute, set_time, shell, write_awkward_tree};
use crate::support::data::noise;
use crate::support::sandbox::{Ran, Sandbox};
use crate::support::tree::assert_same;

const GNU: &str = "tar --xattrs --acls";
const BSD: &str = "bsdtar --xattrs --acls";

fn export(sandbox: &Sandbox, within: &str) -> usize {
    let stream = sandbox
        .ok(["export", &sandbox.spot("latest", within)])
        .stdout;
    fs::write(sandbox.home.join("out.tar"), &stream).unwrap();
    stream.len()
}

fn unpack(sandbox: &Sandbox, program: &str) -> std::path::PathBuf {
    shell(
        sandbox,
        &format!("rm -rf out; mkdir out; {program} -xpf out.tar -C out"),
    );
    sandbox.home.join("out")
}

#[test]
fn both_tars_and_import_unpack_an_export_exactly() {
    let sandbox = Sandbox::new();
    write_awkward_tree(&sandbox);
    sandbox.write(
        format!("cafe\u{301} {}", "é".repeat(60)),
        "an accent that must stay apart",
    );
    sandbox.backup(&[]);
    export(&sandbox, "");
    assert_same(&sandbox.source, &unpack(&sandbox, GNU));
    let out = unpack(&sandbox, BSD);
    assert_same(&sandbox.source, &out);
    sandbox.ok(["import", "out.tar"]);
    sandbox.ok(["restore", "latest", "--to", "again"]);
    assert_same(&sandbox.source, &sandbox.home.join("again"));
}

#[test]
fn gnu_tar_also_gets_fractions_before_1970_and_escaped_attribute_names() {
    let sandbox = Sandbox::new();
    let file = sandbox.write("old", "");
    set_attribute(&file, "user.a=b%3D%", b"");
    set_time(&file, -2, 250_000_000);
    sandbox.backup(&[]);
    export(&sandbox, "");
    assert_same(&sandbox.source, &unpack(&sandbox, GNU));
}

#[test]
fn names_are_relative_to_the_path() {
    let sandbox = Sandbox::new();
    sandbox.write("a/b/c", "c");
    fs::hard_link(sandbox.write("0", "linked"), sandbox.source.join("a/link")).unwrap();
    sandbox.backup(&[]);
    for (within, names) in [("a", "b/\nb/c\nlink\n./\n"), ("a/b/c", "c\n")] {
        export(&sandbox, within);
        assert_eq!(shell(&sandbox, "tar -tf out.tar").text(), names);
    }
    export(&sandbox, "a");
    assert_eq!(shell(&sandbox, "tar -xOf out.tar link").text(), "linked");
    assert!(
        sandbox
            .run(["export", "latest:/absent"])
            .exits(1)
            .stdout
            .is_empty()
    );
}

#[test]
fn a_terabyte_of_holes_takes_a_few_blocks() {
    let sandbox = Sandbox::new();
    let file = File::create(sandbox.source.join("disk.img")).unwrap();
    file.set_len(1 << 40).unwrap();
    file.write_all_at(b"middle", 1 << 39).unwrap();
    sandbox.backup(&[]);
    assert!(export(&sandbox, "") < 100_000);
    sandbox.ok(["import", "out.tar"]);
    fs::write(
        sandbox.home.join("out.tar"),
        sandbox.ok(["export", "latest"]).stdout,
    )
    .unwrap();
    for program in [GNU, BSD] {
        let (file, mut middle) = (
            File::open(unpack(&sandbox, program).join("disk.img")).unwrap(),
            [0; 6],
        );
        file.read_exact_at(&mut middle, 1 << 39).unwrap();
        assert_eq!(
            (file.metadata().unwrap().size(), &middle),
            (1 << 40, b"middle")
        );
    }
}

#[test]
fn no_reader_takes_a_damaged_export_for_whole() {
    for lost in ["packs/data", "packs/meta"] {
        let sandbox = Sandbox::new();
        sandbox.write("b/file", noise(1, 10_240));
        sandbox.backup(&[]);
        let first_packs = sandbox.stored(lost);
        sandbox.write("a", "sound");
        sandbox.backup(&["--no-delta"]);
        first_packs
            .iter()
            .for_each(|pack| fs::remove_file(pack).unwrap());
        let stream = sandbox
            .run(["export", &sandbox.spot("latest", "")])
            .exits(4)
            .stdout;
        fs::write(sandbox.home.join("out.tar"), stream).unwrap();
        for program in ["tar", "bsdtar"] {
            let ran = Ran::of(sandbox.program(program).args(["-xOf", "out.tar"]));
            assert!(
                ran.status != Some(0) && ran.text().starts_with("sound"),
                "{lost} {program}: {}",
                ran.stderr
            );
        }
        sandbox
            .run(["import", "out.tar"])
            .exits(1)
            .says("truncated");
    }
}
