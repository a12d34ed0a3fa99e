//! Further servers, in the folder of the one that `make test` starts.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::harness::Db;

pub struct Cluster {
    /// Holds the data and the socket.
    pub folder: String,
    install: String,
}

/// Runs one of the server's programs as the user that the server runs as.
#[track_caller]
pub fn program(install: &str, name: &str, arguments: &[&str]) -> String {
    let [out, _] = both_outputs(install, name, arguments);
    out
}

/// The same for the version under test, but returns the standard error, where warnings go.
#[track_caller]
pub fn warnings_of(name: &str, arguments: &[&str]) -> String {
    let [_, error] = both_outputs("install", name, arguments);
    error
}

#[track_caller]
fn both_outputs(install: &str, name: &str, arguments: &[&str]) -> [String; 2] {
    let home = std::env::var("PGHOST").unwrap();
    let output = Command::new("env")
        .args(std::env::var("AS_SERVER").unwrap().split_whitespace())
        .arg(format!("{home}/{install}/bin/{name}"))
        .args(arguments)
        .current_dir(&home)
        .output()
        .unwrap();
    let [out, error] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(
        output.status.success(),
        "{name} {arguments:?}: {out}{error}"
    );
    [out, error]
}

impl Cluster {
    /// `install` is `install` for the version under test, or `install-15` or `install-18`.
    fn at(install: &str) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let home = std::env::var("PGHOST").unwrap();
        Self {
            folder: format!("{home}/cluster_{}_{number}", std::process::id()),
            install: install.to_owned(),
        }
    }

    pub fn create(install: &str) -> Self {
        let cluster = Self::at(install);
        let options = [
            "-N",
            "-k",
            "-A",
            "trust",
            "-U",
            "postgres",
            "-E",
            "UTF8",
            "--locale=C",
        ];
        cluster.run("initdb", &[&options[..], &[&cluster.folder]].concat());
        cluster
    }

    #[track_caller]
    pub fn run(&self, name: &str, arguments: &[&str]) -> String {
        program(&self.install, name, arguments)
    }

    pub fn start(&self, options: &str) -> Db {
        let folder = &self.folder;
        let options =
            format!("-c listen_addresses= -c fsync=off -c autovacuum=off -k {folder} {options}");
        self.run(
            "pg_ctl",
            &[
                "start",
                "-w",
                "-D",
                folder,
                "-l",
                &format!("{folder}.log"),
                "-o",
                &options,
            ],
        );
        Db::connect_at(folder, "postgres")
    }

    /// A hot standby of this running server, not yet started.
    pub fn standby(&self) -> Self {
        let standby = Self::at(&self.install);
        standby.run(
            "pg_basebackup",
            &[
                "-h",
                &self.folder,
                "-D",
                &standby.folder,
                "-R",
                "-N",
                "-c",
                "fast",
            ],
        );
        std::fs::remove_file(format!("{}/.s.PGSQL.5432.lock", standby.folder)).unwrap();
        standby
    }

    pub fn stop(&self, mode: &str) {
        self.run("pg_ctl", &["stop", "-D", &self.folder, "-m", mode]);
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::path::Path::new(&self.folder)
            .join("postmaster.pid")
            .exists()
        {
            self.stop("immediate");
        }
        _ = std::fs::remove_dir_all(&self.folder);
    }
}

/// Waits until the standby has replayed all that the primary has committed.
#[track_caller]
pub fn wait_for_replay(primary: &mut Db, standby: &mut Db) {
    let written = primary.text("SELECT pg_current_wal_lsn()");
    standby.wait_until(&format!("pg_last_wal_replay_lsn() >= '{written}'"));
}

/// A new database restored from a dump of `db` in that format.
pub fn dump_and_restore(db: &Db, format: &str) -> Db {
    let copy = Db::create("");
    let file = format!("{}.dump", copy.name);
    program("install", "pg_dump", &["-F", format, "-f", &file, &db.name]);
    match format {
        "plain" => program(
            "install",
            "psql",
            &["-X", "-v", "ON_ERROR_STOP=1", "-f", &file, &copy.name],
        ),
        _ => program(
            "install",
            "pg_restore",
            &["-e", "-j", "2", "-d", &copy.name, &file],
        ),
    };
    copy
}
