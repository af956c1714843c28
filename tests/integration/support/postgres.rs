//! A PostgreSQL server of the test's own, from Debian's `postgresql` package.

use std::fs::{self, File};
use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// Listens on loopback, trusts every login, and is killed when dropped. Its methods block.
pub(crate) struct Postgres {
    dir: TempDir,
    port: u16,
    /// The user and group to run as, since PostgreSQL refuses to run as root.
    account: Option<(u32, u32)>,
    /// Given to the server at each start.
    settings: &'static [&'static str],
    server: Option<Child>,
}

impl Postgres {
    /// Creates an empty cluster and starts it.
    pub(crate) fn new() -> Self {
        Self::with(&["--fsync=off", "--shared_buffers=16MB"], "--wal-segsize=1")
    }

    /// With `settings` for the server, and `option` for `initdb`.
    pub(crate) fn with(settings: &'static [&'static str], option: &str) -> Self {
        let dir = TempDir::with_prefix("amorphos-postgres-").unwrap();
        let is_root = dir.path().metadata().unwrap().uid() == 0;
        let account = is_root.then(|| (postgres_id("-u"), postgres_id("-g")));
        if let Some((user, group)) = account {
            chown(dir.path(), Some(user), Some(group)).unwrap();
        }
        let mut postgres = Self {
            dir,
            port: 0,
            account,
            settings,
            server: None,
        };
        let mut initdb = postgres.command("initdb");
        initdb.args(["--no-sync", "--auth=trust", "--username=postgres"]);
        run(initdb.args(["--encoding=UTF8", "--locale=C", option]));
        // PostgreSQL cannot bind port 0, and somebody may take a free port before it does.
        postgres.launch_on(|| {
            TcpListener::bind("127.0.0.1:0")
                .unwrap()
                .local_addr()
                .unwrap()
                .port()
        });
        postgres
    }

    pub(crate) fn url(&self) -> String {
        self.url_as("postgres")
    }

    pub(crate) fn url_as(&self, role: &str) -> String {
        format!("postgres://{role}@{}/postgres", self.address())
    }

    pub(crate) fn address(&self) -> SocketAddr {
        ([127, 0, 0, 1], self.port).into()
    }

    /// Where its Unix socket is.
    pub(crate) fn socket_folder(&self) -> &Path {
        self.dir.path()
    }

    /// Runs a script as the superuser, and returns the values that it prints.
    pub(crate) fn psql(&self, script: &str) -> String {
        let mut psql = self.command("psql");
        psql.args(["-XAtq", "--set=ON_ERROR_STOP=1", &self.url()]);
        let mut psql = psql
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        psql.stdin
            .take()
            .unwrap()
            .write_all(script.as_bytes())
            .unwrap();
        let output = psql.wait_with_output().unwrap();
        assert!(output.status.success(), "{script}");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// The URL of another database on this server, which is created if it is not there.
    pub(crate) fn database(&self, name: &str) -> String {
        let mut createdb = self.command("createdb");
        createdb.args([
            "-h",
            "127.0.0.1",
            "-p",
            &self.port.to_string(),
            "-U",
            "postgres",
            name,
        ]);
        let errors = createdb.env("LC_ALL", "C").output().unwrap().stderr;
        let errors = String::from_utf8_lossy(&errors);
        assert!(
            errors.is_empty() || errors.contains("already exists"),
            "{errors}"
        );
        format!("postgres://postgres@127.0.0.1:{}/{name}", self.port)
    }

    /// Replaces a file in the data folder, such as `postgresql.auto.conf`, for the next start.
    pub(crate) fn write(&self, file: &str, content: &str) {
        let path = self.dir.path().join("data").join(file);
        fs::write(&path, content).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        if let Some((user, group)) = self.account {
            chown(&path, Some(user), Some(group)).unwrap();
        }
    }

    /// What the server has logged since it last started.
    pub(crate) fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap()
    }

    /// The ids of the server's process and of its children, as they are now.
    pub(crate) fn pids(&self) -> Vec<u32> {
        let pid = self.server.as_ref().expect("the server is running").id();
        let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
        let children = children.split_whitespace().map(|id| id.parse().unwrap());
        [pid].into_iter().chain(children).collect()
    }

    /// Loads a dump into the database at [`url`](Self::url).
    pub(crate) fn restore(&self, dump: &Path) {
        let mut psql = self.command("psql");
        psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", &self.url()]);
        run(psql.stdin(File::open(dump).unwrap()));
    }

    /// Shuts the server down, cutting off its clients and keeping its data.
    pub(crate) fn stop(&mut self) {
        run(self
            .command("pg_ctl")
            .args(["stop", "--mode=fast", "--no-wait"]));
        self.server
            .take()
            .expect("the server is running")
            .wait()
            .unwrap();
    }

    /// Starts a stopped server again at the same URL, and waits until it accepts clients.
    pub(crate) fn start(&mut self) {
        assert!(self.server.is_none(), "the server is already running");
        let port = self.port;
        self.launch_on(|| port);
    }

    fn launch_on(&mut self, port: impl Fn() -> u16) {
        let log = self.dir.path().join("log");
        let deadline = Instant::now() + Duration::from_secs(60);
        while !self.is_ready() {
            if self
                .server
                .as_mut()
                .is_none_or(|server| server.try_wait().unwrap().is_some())
            {
                self.port = port();
                let mut server = self.command("postgres");
                server.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "-k"]);
                server.arg(self.socket_folder());
                server.args(self.settings);
                self.server = Some(server.stderr(File::create(&log).unwrap()).spawn().unwrap());
            }
            sleep(Duration::from_millis(20));
            assert!(
                Instant::now() < deadline,
                "PostgreSQL did not start: {}",
                fs::read_to_string(&log).unwrap()
            );
        }
    }

    /// Asks the server's own status file, because whatever answers on the port may be another's.
    fn is_ready(&self) -> bool {
        fs::read_to_string(self.dir.path().join("data/postmaster.pid"))
            .is_ok_and(|status| status.lines().any(|line| line.trim() == "ready"))
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(programs().join(program));
        command
            .current_dir(&self.dir)
            .env("PGDATA", self.dir.path().join("data"));
        if let Some((user, group)) = self.account {
            command.uid(user).gid(group);
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let Some(mut server) = self.server.take() else {
            return;
        };
        // Unlike SIGKILL, this also ends the server's children and frees its shared memory.
        let stop = self
            .command("pg_ctl")
            .args(["stop", "--mode=immediate", "--no-wait"])
            .output();
        if !stop.is_ok_and(|output| output.status.success()) {
            let _ = server.kill();
        }
        let _ = server.wait();
    }
}

fn programs() -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    versions
        .map(|version| version.path().join("bin"))
        .filter(|bin| bin.join("initdb").exists())
        .max()
        .expect("this test needs a PostgreSQL server: apt-get install postgresql")
}

fn postgres_id(which: &str) -> u32 {
    run(Command::new("id").args([which, "postgres"]))
        .trim()
        .parse()
        .unwrap()
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?} failed: {errors}");
    String::from_utf8(output.stdout).unwrap()
}
