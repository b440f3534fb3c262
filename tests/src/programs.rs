//! Where the programs under test are.

use std::env;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use tokio::process::Command;

/// A command with no input, and none of the developer's own settings in its environment.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if ["LEASEHOLD_", "OTEL_", "PG", "DATABASE_URL"].iter().any(|ours| text.starts_with(ours)) {
            command.env_remove(&name);
        }
    }
    command.stdin(Stdio::null());
    command
}

/// A [`command`] that alone sees `hosts` as `/etc/hosts`, in a mount namespace of its own.
pub fn command_with_hosts(program: impl AsRef<OsStr>, hosts: &Path) -> Command {
    let mut unshare = command("unshare");
    if !nix::unistd::geteuid().is_root() {
        unshare.args(["--map-current-user", "--keep-caps"]);
    }
    unshare.args(["--mount", "sh", "-c", r#"mount --bind "$0" /etc/hosts && exec "$@""#]);
    unshare.arg(hosts).arg(program);
    unshare
}

/// The `leasehold` binary, as a [`command`].
pub fn leasehold() -> Command {
    command(leasehold_path())
}

pub fn leasehold_path() -> PathBuf {
    built("leasehold")
}

/// One of the workspace's examples, as a [`command`].
pub fn example(name: &str) -> Command {
    command(built(&format!("examples/{name}")))
}

/// The conformance suite's driver of the Rust client, as a [`command`].
pub fn rust_driver() -> Command {
    command(built("driver"))
}

/// The conformance suite's driver of the Python clients: `kind` is `sync` or `async`.
pub fn python_driver(kind: &str) -> Command {
    let package = repository().join("sdk/python");
    let mut python = command("python3");
    python.arg(package.join("conformance/driver.py")).arg(kind);
    python.env("PYTHONPATH", package.join("src"));
    python
}

/// The Go client's driver, as a [`command`]. `scripts/test` builds it, and a data race ends it.
pub fn go_driver() -> Command {
    let mut driver = command(built("go-driver"));
    driver.env("GORACE", "halt_on_error=1 atexit_sleep_ms=0");
    driver
}

/// The TypeScript client's driver, as a [`command`]. `scripts/test` builds it.
pub fn typescript_driver() -> Command {
    let mut node = command("node");
    node.arg(repository().join("sdk/typescript/build/driver.js"));
    node
}

/// The Java client's driver, as a [`command`]. `scripts/test` builds it.
pub fn java_driver() -> Command {
    let jar = repository().join("sdk/java/tools/target/leasehold-tools.jar");
    assert!(jar.exists(), "{jar:?} is missing: `scripts/test` builds it");
    let mut java = command("java");
    // Many start at once, so each should be cheap.
    java.args(["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData", "-cp"]);
    java.arg(jar).arg("leasehold.tools.Driver");
    // The JVM announces these on stderr, which a case expects to be empty.
    java.env_remove("JAVA_TOOL_OPTIONS").env_remove("JDK_JAVA_OPTIONS").env_remove("_JAVA_OPTIONS");
    java
}

/// The root of the checkout.
pub fn repository() -> PathBuf {
    // Cargo and nextest set this at run time too, which stays right in a checkout that was moved.
    let package = env::var("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
    Path::new(&package).parent().expect("a workspace around the package").into()
}

fn built(name: &str) -> PathBuf {
    let executable = env::current_exe().expect("the test's own path");
    let mut directory = executable.parent().expect("a directory");
    if directory.ends_with("deps") || directory.ends_with("examples") {
        directory = directory.parent().expect("a target directory");
    }
    let path = directory.join(name);
    assert!(path.exists(), "{path:?} is missing: `scripts/test` builds it");
    path
}
