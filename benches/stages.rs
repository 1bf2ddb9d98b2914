//! The chunker, the codecs and a whole backup, on made-up data.

#[path = "../tests/support/data.rs"]
mod data;

// The chunker is no part of the library's promise, so it is compiled in here.
#[path = "../src/chunker/cut.rs"]
mod cut;

use std::hint::black_box;

use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use dedup::codec::{Decoder, E8e9, Encoder, Level};
use dedup::{BackupOptions, InitOptions, Location, OpenOptions, Password, Repository};

const BLOCK_BYTES: usize = 4 << 20;

fn chunker(criterion: &mut Criterion) {
    let (chunker, bytes) = (cut::Chunker::new(&[0; 32]), data::noise(1, 4 * BLOCK_BYTES));
    let mut group = criterion.benchmark_group("chunker");
    group.throughput(Throughput::Bytes(bytes.len() as u64));
    group.bench_function("cut", |bench| {
        bench.iter(|| chunker.cut(black_box(&bytes), true))
    });
    group.finish();
}

fn codecs(criterion: &mut Criterion) {
    for (name, block) in [
        ("prose", data::prose(1, BLOCK_BYTES)),
        ("noise", data::noise(1, BLOCK_BYTES)),
    ] {
        let mut group = criterion.benchmark_group(name);
        group
            .throughput(Throughput::Bytes(block.len() as u64))
            .sample_size(10);
        for level in [Level::Fast, Level::Default, Level::Strong, Level::Max] {
            let (mut encoder, mut decoder) = (Encoder::new(level, E8e9::Auto), Decoder::default());
            let (mut frame, mut decoded) = (Vec::new(), Vec::new());
            group.bench_function(format!("{level:?}/encode"), |bench| {
                bench.iter(|| encoder.encode(&block, &mut frame).unwrap())
            });
            group.bench_function(format!("{level:?}/decode"), |bench| {
                if frame.is_empty() {
                    encoder.encode(&block, &mut frame).unwrap();
                }
                bench.iter(|| decoder.decode(&frame, &mut decoded).unwrap());
            });
        }
        group.finish();
    }
}

fn backup(criterion: &mut Criterion) {
    const FILES: u64 = 2000;
    const FILE_BYTES: usize = 16 << 10;
    let source = tempfile::tempdir().unwrap();
    for seed in 0..FILES {
        std::fs::write(
            source.path().join(seed.to_string()),
            data::prose(seed, FILE_BYTES),
        )
        .unwrap();
    }
    let mut options = OpenOptions::default();
    (options.password, options.cache_folder, options.state_folder) =
        (Some(Password::new("bench")), None, None);
    let fresh = || {
        let folder = tempfile::tempdir().unwrap();
        let location = Location::parse(folder.path().as_os_str()).unwrap();
        (
            Repository::init(&location, &InitOptions::default(), &options).unwrap(),
            folder,
        )
    };
    let mut group = criterion.benchmark_group("backup");
    group
        .throughput(Throughput::Bytes(FILES * FILE_BYTES as u64))
        .sample_size(10);
    group.bench_function("first", |bench| {
        let run = |(repo, _): &mut (Repository, _)| {
            repo.backup(&[source.path()], &BackupOptions::default())
                .unwrap()
        };
        bench.iter_batched_ref(fresh, run, BatchSize::PerIteration);
    });
    group.finish();
}

criterion_group!(stages, chunker, codecs, backup);
criterion_main!(stages);
