//! The admin port: how it is found, and how it takes a crowd.

use std::net::{Ipv4Addr, TcpListener};

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::configuration::host;
use crate::support::daemon::{Port, Site};
use crate::support::wait;

#[tokio::test]
async fn a_burst_of_requests_with_the_token_is_answered_in_full() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let mut a = host("");
    a.start().await;
    let request = format!(
        "GET /v1/stats HTTP/1.1\r\nauthorization: Bearer {}\r\nconnection: close\r\n\r\n",
        a.token()
    );
    // On a very busy machine, a client may be too slow with its request.
    wait::until("a whole burst is answered", async || {
        let mut sockets = Vec::new();
        for _ in 0..300 {
            sockets.push(TcpStream::connect(a.admin_address()).await.unwrap());
        }
        // Once this is answered, it has accepted them all.
        a.get("/v1/stats").await;
        let replies = sockets.iter_mut().map(async |socket| {
            let mut reply = String::new();
            _ = socket.write_all(request.as_bytes()).await;
            _ = socket.read_to_string(&mut reply).await;
            reply.starts_with("HTTP/1.1 200")
        });
        !join_all(replies).await.contains(&false)
    })
    .await;
}

#[tokio::test]
async fn a_connection_that_is_closed_to_make_room_is_logged() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let mut a = host("[limits]\nhandshake-timeout = '1h'");
    a.start().await;
    let mut silent = Vec::new();
    for _ in 0..257 {
        silent.push(TcpStream::connect(a.admin_address()).await.unwrap());
    }
    assert_eq!(silent[0].read(&mut [0]).await.unwrap(), 0);
    wait::until("it is logged", async || a.log().contains("showed no token")).await;
}

#[tokio::test]
async fn the_token_and_the_address_are_there_once_the_host_answers() {
    // A new follow asks its publisher, and this one keeps the start waiting.
    let site = Site::new(["a.example", "b.example"]);
    let _silent = TcpListener::bind(site.address("b.example")).unwrap();
    let follow = "[[follow]]\nhost = 'b.example'\nprotocol = 'blog'\nfeed = 'posts'\nurl = 'http://127.0.0.1:1/'";
    let a = site.daemon("a.example", follow);
    let _serving = a.command(&["serve"]).spawn().unwrap();
    wait::until("it listens", async || {
        TcpStream::connect(site.address("a.example")).await.is_ok()
    })
    .await;
    assert_eq!(a.get("/v1/host").await["name"], "a.example");
}

#[tokio::test]
async fn port_0_takes_the_last_port_again_if_that_is_free() {
    let mut a = host("");
    a.start().await;
    let noted = format!("{}\n", a.admin_address().port());
    assert_eq!(a.read("data/admin-port"), noted);
    a.stop().await;

    // No other test can be given this one between two runs.
    let last = Port::reserve();
    a.write("data/admin-port", last.address().port().to_string());
    for _ in 0..2 {
        a.start().await;
        assert_eq!(a.admin_address(), last.address());
        a.kill().await;
    }
    let _taken = TcpListener::bind(last.address()).unwrap();
    a.start().await;
    assert_ne!(a.admin_address(), last.address());
    assert_eq!(a.admin_address().ip(), Ipv4Addr::LOCALHOST);
}
