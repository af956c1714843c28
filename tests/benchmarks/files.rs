//! Fetching files from another host, beside `curl` from nginx.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use amorphos::Host;
use amorphos::dev::Loopback;
use amorphos::files::Reference;
use futures_util::{StreamExt, stream};
use tempfile::TempDir;
use tokio::io::AsyncReadExt;

use crate::hosts;
use crate::load::{self, ROUNDS, median, verdict};
use crate::process::{Killed, figures, kib};
use crate::rivals::Certificates;

const GIB: u64 = 1 << 30;
const SMALL_FILES: usize = 1000;
const SMALL_BYTES: usize = 50 << 10;
const AT_ONCE: usize = 16;

struct Nginx {
    folder: TempDir,
    url: String,
    _process: Killed,
}

impl Nginx {
    async fn start() -> Self {
        let (folder, certificates) = (hosts::folder(), Certificates::new());
        let address = std::net::TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; \
             keepalive_requests 100000; server {{ listen {address} ssl; root .; \
             ssl_protocols TLSv1.3; ssl_certificate cert.pem; ssl_certificate_key key.pem; }} }}"
        );
        let write =
            |name: &str, bytes: &[u8]| std::fs::write(folder.path().join(name), bytes).unwrap();
        write("nginx.conf", config.as_bytes());
        write("cert.pem", certificates.issued.certificate.as_bytes());
        write("key.pem", certificates.issued.key.as_bytes());
        write("ca.pem", certificates.authority.as_bytes());
        (0..SMALL_FILES).for_each(|n| write(&n.to_string(), &small_file(n)));
        let mut large = tokio::fs::File::create(folder.path().join("large"))
            .await
            .unwrap();
        tokio::io::copy(&mut tokio::io::repeat(7).take(GIB), &mut large)
            .await
            .unwrap();
        large.sync_all().await.unwrap();
        let mut nginx = Command::new("nginx");
        nginx
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(folder.path());
        let process = Killed(nginx.spawn().unwrap());
        tokio::time::sleep(Duration::from_secs(1)).await;
        Self {
            folder,
            url: format!("https://{address}"),
            _process: process,
        }
    }

    /// The seconds that `script` takes in an empty folder. `$URL` is the server.
    async fn time(&self, script: &str) -> f64 {
        let (output, mut bash) = (hosts::folder(), tokio::process::Command::new("bash"));
        bash.args(["-eo", "pipefail", "-c", script])
            .current_dir(&output)
            .stdout(Stdio::null());
        bash.env("URL", &self.url).env("no_proxy", "*");
        bash.env("CURL_CA_BUNDLE", self.folder.path().join("ca.pem"));
        let started = Instant::now();
        assert!(bash.status().await.unwrap().success());
        started.elapsed().as_secs_f64()
    }
}

fn small_file(number: usize) -> Vec<u8> {
    format!("{number:1024}")
        .repeat(SMALL_BYTES / 1024)
        .into_bytes()
}

async fn start(loopback: &Loopback, name: &str, folder: &Path) -> Host {
    hosts::start(loopback.config(name).unwrap().data_dir(folder.join(name))).await
}

async fn put(owner: &Host, bytes: u64) -> Reference {
    let source = tokio::io::repeat(7).take(bytes);
    owner.files().put(source).allow(["*"]).await.unwrap()
}

/// The seconds that it takes.
async fn fetch(reader: &Host, files: &[Reference]) -> f64 {
    let started = Instant::now();
    let fetch = |file: Reference| {
        let reader = reader.clone();
        async move { drop(reader.files().get(&file).await.unwrap()) }
    };
    stream::iter(files.to_vec())
        .for_each_concurrent(AT_ONCE, fetch)
        .await;
    started.elapsed().as_secs_f64()
}

/// Prints the MiB that putting and fetching a file add to the peak memory of both hosts together.
pub(crate) async fn memory(gib: u64) {
    let (loopback, folder) = (
        Loopback::new(["a.example", "b.example"]).unwrap(),
        hosts::folder(),
    );
    let owner = start(&loopback, "a.example", folder.path()).await;
    let reader = start(&loopback, "b.example", folder.path()).await;
    fetch(&reader, &[put(&owner, 1).await]).await;
    let before = kib(std::process::id(), "VmHWM");
    fetch(&reader, &[put(&owner, gib * GIB).await]).await;
    println!("{}", (kib(std::process::id(), "VmHWM") - before) / 1024.0);
}

pub(crate) async fn compare() {
    const LARGE: &str = "curl -sSf $URL/large | tee large | openssl dgst -sha256";
    let small = format!(
        "curl -sSf --no-progress-meter -Z --parallel-max {AT_ONCE} --parallel-immediate -o '#1' \"$URL/[0-{}]\"; openssl dgst -sha256 *",
        SMALL_FILES - 1
    );
    let readers = Vec::from_iter((0..ROUNDS).map(|round| format!("r{round}.example")));
    let loopback = Loopback::new(readers.iter().map(String::as_str).chain(["a.example"])).unwrap();
    let (folder, nginx) = (hosts::folder(), Nginx::start().await);
    let owner = start(&loopback, "a.example", folder.path()).await;
    let (large, mut smalls) = (
        [[put(&owner, GIB).await], [put(&owner, GIB + 1).await]],
        Vec::new(),
    );
    for bytes in (0..SMALL_FILES).map(small_file) {
        smalls.push(owner.files().put(&bytes[..]).allow(["*"]).await.unwrap());
    }
    let mut rounds = Vec::new();
    for name in &readers {
        // A new reader has nothing in its cache.
        let folder = hosts::folder();
        let reader = start(&loopback, name, folder.path()).await;
        let call = hosts::echo(&reader, owner.name());
        call(0).await;
        let seconds = [
            fetch(&reader, &large[0]).await,
            nginx.time(LARGE).await,
            fetch(&reader, &smalls).await,
            nginx.time(&small).await,
        ];
        let (ours, _) = tokio::join!(load::round(&call, 1), fetch(&reader, &large[1]));
        let (theirs, _) = tokio::join!(load::round(&call, 1), nginx.time(LARGE));
        println!(
            "seconds, ours and nginx's, large and small: {seconds:.2?}; p99 {:?} and {:?}",
            ours.p99, theirs.p99
        );
        let p99 = ours.p99.div_duration_f64(theirs.p99);
        rounds.push([seconds[1] / seconds[0], seconds[3] / seconds[2], p99]);
        reader.shutdown().await;
    }
    let [large, small, p99] =
        std::array::from_fn(|at| median(rounds.clone(), |round| round[at])[at]);
    verdict("fetching 1 GiB, over curl from nginx", large, 0.8..);
    verdict("1,000 files of 50 KiB, over the same", small, 0.5..);
    verdict(
        "p99 of a call beside a fetch, over that beside curl",
        p99,
        ..=1.5,
    );
    for gib in [1, 10] {
        let [mib] = figures(&format!("files-memory={gib}"));
        verdict(
            &format!("MiB that a file of {gib} GiB adds to both hosts together"),
            mib,
            ..32.0,
        );
    }
}
