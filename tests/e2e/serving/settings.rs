//! Settings: their sources, their mistakes and their secrets.

use std::fs;

use leasehold_tests::{Database, Output, Process, http, leasehold, repository, run};
use tempfile::TempDir;

/// Runs `leasehold config` with `file` as its settings file.
async fn config(file: impl AsRef<[u8]>, variables: &[(&str, &str)], flags: &[&str]) -> Output {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("leasehold.toml"), file).unwrap();
    let mut command = leasehold();
    command.current_dir(&directory).args(["config", "--config", "leasehold.toml"]).args(flags);
    run(command.envs(variables.iter().copied())).await
}

/// The line for one setting, without its padding.
fn shown(output: &str, key: &str) -> String {
    let line = output.lines().find(|line| line.starts_with(&format!("{key} = "))).expect(key);
    line.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file() {
    let file = "listen = 'localhost:1'\nmax_ttl = '1h'\nmax_calls = 7\nallowed_hosts = ['a', 'b']";
    let variables = [
        ("LEASEHOLD_LISTEN", "localhost:2"),
        ("LEASEHOLD_MAX_TTL", "90"),
        ("LEASEHOLD_MAX_CALLS", ""),
        ("DATABASE_URL", "postgres://localhost/general"),
        ("LEASEHOLD_DATABASE_URL", "postgres://localhost/specific"),
    ];
    let output = config(file, &variables, &["--listen", "localhost:3"]).await.success();
    for line in [
        r#"listen = "localhost:3" # --listen"#,
        r#"max_ttl = 90 # LEASEHOLD_MAX_TTL"#,
        r#"max_calls = 7 # leasehold.toml"#,
        r#"allowed_hosts = "a,b" # leasehold.toml"#,
        r#"history_age = "7d" # default"#,
        r#"database_url = "postgres://localhost/specific" # LEASEHOLD_DATABASE_URL"#,
    ] {
        assert_eq!(shown(&output, line.split(' ').next().unwrap()), line);
    }
    let again = config(&output, &[], &[]).await.success();
    assert_eq!(shown(&again, "max_ttl"), "max_ttl = 90 # leasehold.toml");
}

#[tokio::test]
async fn a_mistake_is_named_with_its_source() {
    type Case<'a> = (&'a str, &'a [(&'a str, &'a str)], &'a [&'a str]);
    let cases: &[Case] = &[
        ("max_tll = '1h'", &[], &["leasehold.toml", "max_tll", "did you mean max_ttl?"]),
        ("max_ttl = 'soon'", &[], &["leasehold.toml", "max_ttl", "soon", "duration"]),
        ("\n\nmax_ttl = 1h", &[], &["leasehold.toml", "line 3"]),
        ("log_level = 'loud'", &[], &["log_level", "loud", "debug"]),
        ("tls_cert_file = 'a.pem'", &[], &["tls_cert_file", "needs tls_key_file"]),
        ("callers_file = 'absent.toml'", &[], &["cannot read absent.toml"]),
        ("database_url = 'postgres://a'\ndatabase_url_file = 'b'", &[], &["not both"]),
        ("database_connections = 2", &[], &["leasehold.toml", "database_connections", "least 3"]),
        ("database_url = 'postgres://a:b/c'", &[], &["database_url (from leasehold.toml)", "port"]),
        ("", &[("DATABASE_URL", "postgres://a?ssl=1")], &["(from DATABASE_URL)", "parameter ssl"]),
        ("namespace_caps = ['batch=10']", &[], &["namespace_caps", "batch=10%"]),
        ("", &[("LEASEHOLD_MAX_CALLS", "-1")], &["LEASEHOLD_MAX_CALLS", "-1", "whole number"]),
        ("", &[("LEASEHOLD_DATABSE_URL", "x")], &["did you mean LEASEHOLD_DATABASE_URL?"]),
        ("", &[("LEASEHOLD_PORT", "8080")], &["LEASEHOLD_PORT is no setting"]),
    ];
    for (file, variables, phrases) in cases {
        let output = config(file, variables, &[]).await;
        assert_eq!(output.code, Some(2), "{output:?}");
        assert!(phrases.iter().all(|phrase| output.stderr.contains(phrase)), "{output:?}");
    }
}

#[tokio::test]
async fn variables_meant_for_others_are_no_mistake() {
    let variables = [
        ("LEASEHOLD_ENDPOINT", "localhost:7420"),
        ("LEASEHOLD_FENCING_TOKEN", "1"),
        ("LEASEHOLD_PORT", "tcp://10.0.0.1:7420"),
        ("LEASEHOLD_PORT_7420_TCP_ADDR", "10.0.0.1"),
        ("LEASEHOLD_SERVICE_PORT_GRPC", "7420"),
        ("LEASEHOLD_DB_RW_SERVICE_HOST", "10.0.0.2"),
        ("LEASEHOLD_DB_RW_PORT_5432_TCP_PORT", "5432"),
    ];
    let output = config("", &variables, &[]).await.success();
    assert_eq!(shown(&output, "listen"), r#"listen = "127.0.0.1:7420" # default"#);
}

#[tokio::test]
async fn a_file_saved_on_windows_works() {
    let text = "\u{FEFF}# Zoë's settings\r\nmax_ttl = \"2h\"\r\n";
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [text.as_bytes(), &utf16] {
        let output = config(file, &[], &[]).await.success();
        assert_eq!(shown(&output, "max_ttl"), r#"max_ttl = "2h" # leasehold.toml"#);
    }
}

#[tokio::test]
async fn a_password_is_never_shown_even_in_a_mistake() {
    for file in [
        "database_url = 'postgres://app:hunter2@localhost/app'",
        "database_url = 'postgres://app:123#hunter2@localhost/app'",
        "database_url = 'postgres://app:p@hunter2#x@localhost/app'",
        "database_url = 'postgres://app:123?hunter2=x@localhost/app'",
        "database_url = 'postgres://localhost/app?password=hunter2'",
        "database_url = 'postgres://app:hunter2@localhost:port/app'",
        "database_url = 'postgres://localhost/app?pasword=hunter2'",
        "database_url = 'mysql://app:hunter2@localhost/app'",
        "database_url = 'postgres://app:hunter2@localhost/app",
        "database_url = 'host=localhost password=hunter2'",
        "tls_key_file = '-----BEGIN PRIVATE KEY----- hunter2'",
        "database_uri = 'postgres://app:hunter2@localhost/app'",
        "database_url_file = 'postgres://app:hunter2@localhost/app'",
    ] {
        let output = format!("{:?}", config(file, &[], &[]).await);
        assert!(!output.contains("hunter2"), "{output}");
    }
}

#[tokio::test]
async fn a_password_that_would_pass_for_a_host_is_refused() {
    for (login, advice) in [
        ("app:p@hunter2/word", "%2F"),
        ("app:123/#?hunter2", "%23"),
        ("app:123/?hunter=2", "(hidden)"),
    ] {
        let url = format!("postgres://{login}@localhost/locks");
        let output = config("", &[], &["--database-url", &url]).await;
        assert_eq!(output.code, Some(2), "{output:?}");
        assert!(output.stderr.contains(advice) && !output.stderr.contains("hunter"), "{output:?}");
    }
}

#[tokio::test]
async fn a_server_takes_its_secrets_from_files_beside_its_settings() {
    let database = Database::create().await;
    let (name, password) = (database.name(), "1e3 &?#@/%+");
    database.execute(&format!("ALTER ROLE {name} PASSWORD '{password}'")).await;
    let directory = TempDir::new().unwrap();
    for (file, text) in [
        ("url", format!("postgres://{name}@{}/{name}\n", database.address())),
        ("password", format!("{password}\r\n")),
        ("settings", "database_url_file = 'url'\ndatabase_password_file = 'password'".into()),
    ] {
        fs::write(directory.path().join(file), text).unwrap();
    }
    let server = Process::spawn(
        leasehold()
            .args(["serve", "--listen", "127.0.0.1:0"])
            .env("LEASEHOLD_CONFIG", directory.path().join("settings")),
    );
    server.wait_for_stderr("the database is ready").await;
    let announcement = server.stdout();
    let address = announcement.strip_prefix("leasehold listening on ").unwrap().trim_end();
    assert_eq!(http::get(&format!("http://{address}/healthz")).await.status, 200);
}

#[tokio::test]
async fn serving_without_a_database_says_how_to_name_one() {
    let output = run(leasehold().args(["serve", "--listen", "127.0.0.1:0"])).await;
    assert_eq!((output.code, output.stdout.as_str()), (Some(2), ""));
    assert!(output.stderr.contains("--database-url"), "{output:?}");
}

#[tokio::test]
async fn the_manual_gives_every_setting_with_its_default() {
    let manual = fs::read_to_string(repository().join("docs/settings.md")).unwrap();
    for line in config("", &[], &[]).await.success().lines() {
        let words: Vec<&str> = line.split_whitespace().collect();
        let row = match words[2].trim_matches('"') {
            "" => format!("| `{}` | |", words[0]),
            default => format!("| `{}` | `{default}` |", words[0]),
        };
        assert!(manual.contains(&row), "docs/settings.md lacks {row}");
    }
}
