//! What the cache keeps, and what it lets go.

use std::fs::File;

use amorphos::store::sql;
use futures_util::future::join_all;

use super::{Hosts, MIB, assert_fails, assert_gets, bytes_in, content, files_in, share};
use crate::support::federation::Over;
use crate::support::wait::until;

#[tokio::test]
async fn a_hundred_readers_cause_one_fetch() {
    let (hosts, bytes) = (Hosts::new(Over::Any), content(MIB));
    let (a, b) = hosts.pair().await;
    let file = share(&a, &bytes).await;
    join_all((0..100).map(|_| assert_gets(&b, &file, &bytes))).await;
    assert_eq!(a.files().stats().sent_bytes, MIB as u64);
}

#[tokio::test]
async fn the_least_recently_used_goes_and_a_file_larger_than_the_cache_still_arrives() {
    let (hosts, bytes) = (Hosts::new(Over::Any), content(MIB));
    let config = hosts.config("b.example").file_cache_bytes(2 * MIB as u64);
    let (a, b) = tokio::join!(hosts.start("a.example"), hosts.start_with(config));
    let files = join_all((0..3).map(|_| share(&a, &bytes))).await;
    for used in [0, 1, 0, 2] {
        assert_gets(&b, &files[used], &bytes).await;
    }
    let large = content(3 * MIB);
    assert_gets(&b, &share(&a, &large).await, &large).await;
    assert_eq!(bytes_in(&hosts.path("b.example", "file-cache")), 2 * MIB);

    for file in &files {
        a.files().remove(&file.id).await.unwrap();
    }
    assert_gets(&b, &files[0], &bytes).await;
    assert_gets(&b, &files[2], &bytes).await;
    assert_fails(&b, &files[1], "no such file").await;
}

#[tokio::test]
async fn after_a_restart_parts_count_and_go_on_and_damage_is_found() {
    let (hosts, bytes) = (Hosts::new(Over::Any), content(2 * MIB));
    let (a, cache) = (
        hosts.start("a.example").await,
        hosts.path("b.example", "file-cache"),
    );
    let (file, other) = (share(&a, &bytes).await, share(&a, &bytes).await);
    // Gives how much it had to fetch.
    let restart_and_get = async |file| {
        let config = hosts.config("b.example").file_cache_bytes(2 * MIB as u64);
        let b = hosts.start_with(config).await;
        assert_gets(&b, file, &bytes).await;
        b.shutdown().await;
        b.files().stats().fetched_bytes as usize / MIB
    };
    let leave = |part: &[u8]| std::fs::write(&files_in(&cache)[0], part).unwrap();
    assert_eq!(restart_and_get(&file).await, 2);
    assert_eq!(restart_and_get(&file).await, 0);
    leave(&bytes[..MIB]);
    assert_eq!(restart_and_get(&file).await, 1);
    leave(&bytes[MIB..]);
    assert_eq!(restart_and_get(&file).await, 3);
    leave(&bytes[..MIB]);
    assert_eq!(restart_and_get(&other).await, 2);
    assert_eq!(files_in(&cache).len(), 1);
}

#[tokio::test]
async fn the_cache_may_be_deleted_while_the_host_runs() {
    let hosts = Hosts::new(Over::Memory);
    let (a, b) = hosts.pair().await;
    let file = share(&a, b"again").await;
    for _ in 0..2 {
        assert_gets(&b, &file, b"again").await;
        std::fs::remove_dir_all(hosts.path("b.example", "file-cache")).unwrap();
    }
}

/// Both hosts get the first 4 GiB as a hole in a file, so that only the rest is written.
#[tokio::test]
async fn a_file_goes_on_past_4_gib() {
    const BYTES: u64 = (4 << 30) + MIB as u64;
    const ZEROS: &str = "829816e339ff597ec3ada4c30fc840d3f2298444169d242952a54bcf3fcd7747";
    let hosts = Hosts::new(Over::Any);
    let config = hosts.config("b.example").file_cache_bytes(2 * BYTES);
    let (a, b) = tokio::join!(hosts.start("a.example"), hosts.start_with(config));
    let mut file = share(&a, b"").await;
    (file.bytes, file.sha256) = (BYTES, ZEROS.into());
    let update = sql("UPDATE amorphos_files SET bytes = $1, sha256 = $2");
    let update = update.bind(BYTES.cast_signed()).bind(ZEROS);
    a.store().await.unwrap().execute(update).await.unwrap();
    let stretch = |host, folder, bytes| {
        let only = files_in(&hosts.path(host, folder)).pop().unwrap();
        File::options().write(true).open(only)?.set_len(bytes)
    };
    stretch("a.example", "files", BYTES).unwrap();
    let (files, cache) = (b.files(), hosts.path("b.example", "file-cache"));
    tokio::select! {
        _ = files.get(&file) => panic!("it cannot be whole yet"),
        () = until("some has come", async || bytes_in(&cache) > 0) => {}
    }
    let has_stopped = async || files.stats().fetches.is_empty();
    until("the fetch has stopped", has_stopped).await;
    stretch("b.example", "file-cache", (4 << 30) + 1).unwrap();
    let before = files.stats().fetched_bytes;
    files.get(&file).await.unwrap();
    assert_eq!(files.stats().fetched_bytes - before, MIB as u64 - 1);
}
