//! The files in `deploy/`. No container engine, cluster or systemd runs here: each test starts the
//! binary with the arguments, environment and files that those would give it.

mod compose;
mod families;
mod helm;
pub mod host;
mod kubernetes;
mod node;
mod systemd;

use std::fs;
use std::path::{Path, PathBuf};

use leasehold_tests::{command, leasehold, leasehold_path, repository, run};
use serde_json::Value;
use tokio::process::Command;

/// Where the image and the systemd unit have the binary.
const INSTALLED: &str = "/usr/local/bin/leasehold";

fn deploy(path: &str) -> PathBuf {
    repository().join("deploy").join(path)
}

/// The documents of a YAML file.
async fn read_yaml(path: &Path) -> Vec<Value> {
    let script =
        "import json, sys, yaml; print(json.dumps([*yaml.safe_load_all(open(sys.argv[1]))]))";
    let json = run(command("python3").args(["-c", script]).arg(path)).await.success();
    serde_json::from_str(&json).unwrap()
}

/// The items of a list that may be absent.
fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string"))
}

/// What a container runs: the Dockerfile gives the command and arguments that are left out.
fn container_command(entrypoint: &Value, arguments: &Value) -> Command {
    let dockerfile = fs::read_to_string(deploy("Dockerfile")).unwrap();
    let instruction = |name: &str| -> Value {
        let line = dockerfile.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        serde_json::from_str(line).unwrap()
    };
    let parts = match (entrypoint, arguments) {
        (Value::Null, Value::Null) => [instruction("ENTRYPOINT "), instruction("CMD ")],
        (Value::Null, _) => [instruction("ENTRYPOINT "), arguments.clone()],
        _ => [entrypoint.clone(), arguments.clone()],
    };
    installed_command(parts.iter().flat_map(items).map(text))
}

/// A command line, with the binary under test in place of the installed one.
fn installed_command<'a>(words: impl Iterator<Item = &'a str>) -> Command {
    let mut words =
        words.map(|word| if word == INSTALLED { leasehold_path() } else { word.into() });
    let mut command = command(words.next().unwrap());
    command.args(words);
    command
}

/// Adds an operator to a callers file, and gives its key.
async fn make_key(callers_file: &Path) -> String {
    let mut make = leasehold();
    make.args(["api-key", "test", "--role", "operator", "--callers-file"]).arg(callers_file);
    run(&mut make).await.success().trim().into()
}

/// The exit code of taking a lock through the default port.
async fn take_a_lock(api_key: Option<&str>) -> Option<i32> {
    let mut take = leasehold();
    take.args(["run", "probe", "--", "true"]).envs(api_key.map(|key| ("LEASEHOLD_API_KEY", key)));
    run(&mut take).await.code
}
