//! Which make targets install system packages, on a machine of fakes that record their calls.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::process::Command;

/// All that the scripts see of the real machine.
const REAL_TOOLS: &str = "bash cat cp dirname env find grep install make mkdir rm sed touch tr";

const BUILD_PACKAGES: [&str; 5] = ["gcc", "libc6-dev", "clang", "libclang-dev", "pkg-config"];

const PG_CONFIG: &str = r#"case $1 in
    --version) echo "PostgreSQL ${RELEASE:-15.19}" ;;
    --includedir-server) echo "$HOME/include/postgresql/15/server" ;;
    --configure) echo "'--with-openssl' '--with-gssapi'" ;;
    --bindir | --pkglibdir | --sharedir) echo "$HOME/server/${1#--}" ;;
esac"#;

/// A copy of the checkout's scripts, on a Debian with no compiler, no Rust and no headers.
struct Machine(PathBuf);

impl Machine {
    fn bare(name: &str) -> Self {
        let folder = format!("make-{name}-{}", std::process::id());
        let machine = Self(PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(folder));
        fs::create_dir_all(machine.0.join("bin")).unwrap();
        let copied = Command::new("cp")
            .args(["-R", "Makefile", "Cargo.toml", "Cargo.lock"])
            .args(["pg_selectivity.control", "scripts", "sql"])
            .arg(&machine.0)
            .status();
        assert!(copied.unwrap().success());
        machine.write("src/lib.rs", "");

        let path = std::env::var_os("PATH").unwrap();
        for tool in REAL_TOOLS.split(' ') {
            let mut places = std::env::split_paths(&path).map(|folder| folder.join(tool));
            let real = places.find(|place| place.is_file()).expect(tool);
            symlink(real, machine.0.join("bin").join(tool)).unwrap();
        }
        machine.tool("pg_config", PG_CONFIG);
        machine.tool("sudo", r#"echo sudo >>"$HOME/calls"; exec "$@""#);
        machine.tool("apt-get", r#"echo "apt-get $*" >>"$HOME/calls""#);
        machine.tool(
            "dpkg-query",
            r#"grep -qsw -- "${*: -1}" "$HOME/calls" && echo ' installed'"#,
        );
        machine
    }

    fn write(&self, file: &str, text: &str) {
        let path = self.0.join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }

    fn tool(&self, name: &str, body: &str) {
        self.write(
            &format!("bin/{name}"),
            &format!("#!/usr/bin/env bash\n{body}\n"),
        );
    }

    /// Adds all that a build needs, none of it from a package.
    fn equip(&self) {
        for tool in ["cc", "clang", "pkg-config", "rustfmt"] {
            self.tool(tool, "");
        }
        let build = "mkdir -p target/release; touch target/release/libpg_selectivity.so";
        self.tool("cargo", build);
        self.write("include/postgresql/15/server/postgres.h", "");
    }

    /// Whether make succeeded, and what it said.
    fn make(&self, arguments: &[&str]) -> (bool, String) {
        let output = Command::new(self.0.join("bin/make"))
            .args(arguments)
            .current_dir(&self.0)
            .env_clear()
            .env("PATH", self.0.join("bin"))
            .env("HOME", &self.0)
            .output()
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        (output.status.success(), said)
    }

    #[track_caller]
    fn assert_stops_naming(&self, arguments: &[&str], names: &[&str]) -> String {
        let (succeeded, said) = self.make(arguments);
        assert!(!succeeded, "{arguments:?}: {said}");
        for name in names {
            assert!(said.contains(name), "{arguments:?}: no {name} in {said}");
        }
        said
    }

    fn calls(&self) -> String {
        fs::read_to_string(self.0.join("calls")).unwrap_or_default()
    }

    #[track_caller]
    fn assert_installed(&self, packages: &[&str]) {
        let calls = self.calls();
        let installs = calls.lines().filter(|l| l.starts_with("apt-get install"));
        let words = Vec::from_iter(installs.flat_map(str::split_whitespace));
        for package in packages {
            assert!(words.contains(package), "no {package} in {calls}");
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}

#[test]
fn plain_targets_name_all_that_is_missing_and_install_nothing() {
    let machine = Machine::bare("plain");
    let headers = ["postgresql-server-dev-15", "libssl-dev", "libkrb5-dev"];
    let others = ["cargo", "rustfmt", "make deps"];
    let all = [&BUILD_PACKAGES[..], &headers, &others].concat();
    for arguments in [&[][..], &["install"], &["package"]] {
        let said = machine.assert_stops_naming(arguments, &all);
        for tool in ["binutils", "dpkg-deb"] {
            assert_eq!(said.contains(tool), arguments == ["package"], "{said}");
        }
    }
    assert_eq!(machine.calls(), "");
}

#[test]
fn a_wrong_server_is_named_with_the_rest() {
    let machine = Machine::bare("server");
    machine.assert_stops_naming(&["PG_CONFIG=nowhere"], &["'nowhere'", "cargo", "gcc"]);
    machine.assert_stops_naming(&["RELEASE=14.9"], &["15 to 18", "cargo", "gcc"]);
    machine.assert_stops_naming(&["RELEASE=15.13"], &["15.14 or later", "cargo", "gcc"]);
}

#[test]
fn a_header_that_the_compiler_lacks_is_named_alone() {
    let machine = Machine::bare("header");
    machine.equip();
    machine.tool("cc", "! grep -q gssapi");
    let advice = "apt-get install libkrb5-dev\n";
    machine.assert_stops_naming(&["LIBCLANG_PATH=/opt"], &["gssapi.h", advice]);
}

#[test]
fn tools_need_not_be_packages_and_installing_needs_none() {
    let machine = Machine::bare("equipped");
    machine.equip();
    assert_eq!(machine.make(&["LIBCLANG_PATH=/opt"]), (true, String::new()));

    // Under sudo, cargo is seldom in PATH.
    fs::remove_file(machine.0.join("bin/cargo")).unwrap();
    assert_eq!(machine.make(&["install"]), (true, String::new()));
    let library = machine.0.join("server/pkglibdir/pg_selectivity.so");
    assert!(library.exists());
    let said = machine.assert_stops_naming(&["package"], &["binutils"]);
    assert!(!said.contains("cargo"), "{said}");
    assert_eq!(machine.calls(), "");
}

#[test]
fn deps_installs_the_packages_and_names_what_is_left() {
    let machine = Machine::bare("deps");
    machine.assert_stops_naming(&["deps"], &["cargo"]);
    machine.assert_installed(&BUILD_PACKAGES);
    machine.assert_installed(&["postgresql-server-dev-15", "libkrb5-dev", "binutils"]);

    machine.equip();
    for tool in ["strip", "objdump", "dpkg-deb"] {
        machine.tool(tool, "");
    }
    let calls = machine.calls();
    let (succeeded, said) = machine.make(&["deps"]);
    assert!(succeeded, "{said}");
    assert_eq!(machine.calls(), calls);
}

#[test]
fn targets_with_a_private_server_install_what_they_need() {
    for target in ["demo", "psql", "test", "bench", "lint"] {
        let machine = Machine::bare(target);
        // What the scripts would otherwise download or build.
        for file in [
            "nycflights13/flights.csv",
            "league/People.csv",
            "released/0.1.0/15/lib",
            "postgres/15/packages.txt",
            "postgres/15/lib/plpgsql.so",
            "postgres/15/share/extension/semver.control",
            "postgres/15/share/extension/hypopg.control",
            "postgres/15/share/extension/ip4r.control",
        ] {
            machine.write(&format!("target/{file}"), "");
        }
        // It stops soon after, since the fake apt-get brings no files.
        machine.assert_stops_naming(&[target], &["missing packages"]);
        machine.assert_installed(&BUILD_PACKAGES);
    }
}
