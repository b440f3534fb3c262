//! TLS and mutual TLS towards clients.

use std::fs;
use std::path::Path;

use leasehold_proto::v1::lock_service_client::LockServiceClient;
use leasehold_tests::{
    Database, Output, Server, ServerBuilder, command, eventually, http, leasehold, request, run,
    within,
};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tonic::Code;
use tonic::transport::{Certificate, Channel, ClientTlsConfig};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use super::api_key;
use super::certificates::{Authority, Issued, documented};

fn with_tls(database: &Database, issued: &Issued) -> ServerBuilder {
    let builder = Server::builder(&database.url());
    builder.setting("tls_cert_file", &issued.cert).setting("tls_key_file", &issued.key)
}

/// Asks `/whoami` with curl, whose TLS shares no code with the server's.
async fn whoami(
    server: &Server,
    trusted: &Authority,
    identity: Option<&Issued>,
    options: &[&str],
) -> Output {
    let mut curl = command("curl");
    curl.args(["--silent", "--noproxy", "*", "--cacert"]).arg(trusted.cert()).args(options);
    if let Some(Issued { cert, key }) = identity {
        curl.arg("--cert").arg(cert).arg("--key").arg(key);
    }
    run(curl.arg(format!("https://{}/whoami", server.address()))).await
}

fn answer(output: Output) -> Value {
    output.success().parse().unwrap()
}

fn locks(server: &Server, trusted: &Authority) -> LockServiceClient<Channel> {
    let authority = Certificate::from_pem(fs::read(trusted.cert()).unwrap());
    let endpoint = Channel::from_shared(format!("https://{}", server.address())).unwrap();
    let endpoint = endpoint.tls_config(ClientTlsConfig::new().ca_certificate(authority)).unwrap();
    LockServiceClient::new(endpoint.connect_lazy())
}

#[tokio::test]
async fn with_tls_on_only_probes_are_answered_in_plain_text() {
    let (database, authority) = (Database::create().await, Authority::new());
    let server = with_tls(&database, &authority.issue_for_loopback()).start().await;
    locks(&server, &authority).acquire(request::acquire("k", "ada")).await.unwrap();
    for version in ["--http1.1", "--http2"] {
        let answer = answer(whoami(&server, &authority, None, &[version]).await);
        assert_eq!(answer["authentication"], false);
    }

    let refusal = server.locks().acquire(request::acquire("other", "bob")).await.unwrap_err();
    assert_eq!(refusal.code(), Code::Unauthenticated);
    assert!(refusal.message().contains("https://"), "{refusal}");
    for (path, status) in [("/healthz", 200), ("/readyz", 200), ("/metrics", 401), ("/", 401)] {
        assert_eq!(http::get(&server.url(path)).await.status, status, "{path}");
    }
    HealthClient::new(server.channel()).check(HealthCheckRequest::default()).await.unwrap();
}

#[tokio::test]
async fn with_tls_on_a_plain_connection_gets_few_streams() {
    let (database, authority) = (Database::create().await, Authority::new());
    let server = with_tls(&database, &authority.issue_for_loopback()).spawn().await;
    let mut connection = TcpStream::connect(server.address()).await.unwrap();
    connection.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
    // A server's first frame has its settings, of which number 3 is the cap on streams.
    let mut header = [0_u8; 9];
    within("the settings", connection.read_exact(&mut header)).await.unwrap();
    let mut settings = vec![0_u8; usize::from(header[2])];
    connection.read_exact(&mut settings).await.unwrap();
    assert!(settings.chunks(6).any(|setting| setting == [0, 3, 0, 0, 0, 8]), "{settings:?}");
}

#[tokio::test]
async fn a_new_certificate_is_taken_up_once_its_key_is_there_too() {
    let (database, old, new) = (Database::create().await, Authority::new(), Authority::new());
    let (files, renewed) = (old.issue_for_loopback(), new.issue_for_loopback());
    let server = with_tls(&database, &files).start().await;
    let mut connected = locks(&server, &old);
    let grant = connected.acquire(request::acquire("k", "ada")).await.unwrap().into_inner();

    fs::copy(&renewed.cert, &files.cert).unwrap();
    server.wait_for_log("keeping the previous certificates").await;
    whoami(&server, &old, None, &[]).await.success();

    fs::rename(&renewed.key, &files.key).unwrap();
    eventually("the new certificate", async || {
        whoami(&server, &new, None, &[]).await.code == Some(0)
    })
    .await;
    assert_ne!(whoami(&server, &old, None, &[]).await.code, Some(0));
    connected.renew(request::renew(&grant)).await.expect("open connections stay");
}

#[tokio::test]
async fn a_client_certificate_maps_to_a_caller_by_any_of_its_names() {
    let (database, authority) = (Database::create().await, Authority::new());
    let callers = authority.file("callers.toml");
    let entry = |name, certificate| {
        format!(
            "[[caller]]\nname='{name}'\ncertificate='{certificate}'\nroles={{default='viewer'}}\n"
        )
    };
    fs::write(&callers, entry("billing", "billing.test") + &entry("ada", "Ada L")).unwrap();
    let key = format!("authorization: Bearer {}", api_key(&callers, "keyed", &["client"]).await);
    let builder = with_tls(&database, &authority.issue_for_loopback());
    let builder = builder.setting("tls_client_ca_file", authority.cert());
    let server = builder.setting("callers_file", &callers).start().await;
    let ask = async |identity, options| whoami(&server, &authority, identity, options).await;

    let billing = authority.issue("pod", &["other.test", "billing.test"]);
    let (ada, stranger) = (authority.issue("Ada L", &[]), authority.issue("stranger", &[]));
    let foreign = Authority::new();
    let lookalike = foreign.issue("Ada L", &["billing.test"]);
    let with_key = ["--header", &key];
    assert_eq!(answer(ask(Some(&billing), &[]).await)["name"], "billing");
    assert_eq!(answer(ask(Some(&ada), &[]).await)["actions"], serde_json::json!(["view"]));
    assert_eq!(answer(ask(None, &with_key).await)["name"], "keyed");
    assert_eq!(answer(ask(Some(&ada), &with_key).await)["name"], "keyed");
    assert_eq!(answer(ask(Some(&stranger), &[]).await)["code"], 16);
    assert_eq!(answer(ask(None, &[]).await)["code"], 16);
    assert_ne!(ask(Some(&lookalike), &[]).await.code, Some(0));
}

#[tokio::test]
async fn without_a_callers_file_any_certificate_of_the_authority_will_do() {
    let (database, authority) = (Database::create().await, Authority::new());
    let builder = with_tls(&database, &authority.issue_for_loopback());
    let builder = builder.setting("tls_client_ca_file", authority.cert());
    let ada = authority.issue("ada", &[]);
    for required in ["false", "true"] {
        let server = builder.clone().setting("tls_require_client_cert", required).start().await;
        assert_eq!(answer(whoami(&server, &authority, Some(&ada), &[]).await)["name"], "ada");
        let without = whoami(&server, &authority, None, &[]).await;
        match required {
            "true" => assert_ne!(without.code, Some(0), "the handshake fails"),
            _ => assert_eq!(answer(without)["code"], 16),
        }
    }
}

#[tokio::test]
async fn the_command_line_locks_with_a_certificate_or_a_key() {
    let (database, authority) = (Database::create().await, Authority::new());
    let (callers, key_file) = (authority.file("callers.toml"), authority.file("api.key"));
    let entry = "[[caller]]\nname = 'ada'\ncertificate = 'ada'\nroles = { default = 'client' }";
    fs::write(&callers, entry).unwrap();
    fs::write(&key_file, api_key(&callers, "bob", &["client"]).await + "\n").unwrap();
    let builder = with_tls(&database, &authority.issue_for_loopback());
    let builder = builder.setting("tls_client_ca_file", authority.cert());
    let server = builder.setting("callers_file", &callers).start().await;
    let lock_with = async |credentials: &[(&str, &Path)]| {
        let mut command = leasehold();
        command.args(["run", "--endpoint", &format!("https://{}", server.address())]);
        for (flag, file) in credentials {
            command.arg(flag).arg(file);
        }
        run(command.args(["k", "--", "echo", "ran"])).await
    };

    let (ca, ada) = (authority.cert(), authority.issue("ada", &[]));
    let trust = ("--ca-cert", ca.as_path());
    let certified = [trust, ("--client-cert", &ada.cert), ("--client-key", &ada.key)];
    assert_eq!(lock_with(&certified).await.success(), "ran\n");
    assert_eq!(lock_with(&[trust, ("--api-key-file", &key_file)]).await.success(), "ran\n");
    let refused = lock_with(&[trust]).await;
    assert_eq!((refused.code, refused.stdout.as_str()), (Some(77), ""));
}

#[tokio::test]
async fn wrong_tls_files_are_named_before_anything_is_served() {
    let authority = Authority::new();
    let (one, other) = (authority.issue("one", &[]), authority.issue("other", &[]));
    for (cert, key, phrase) in [
        (&one.key, &one.key, "one.key holds no certificate"),
        (&one.cert, &one.cert, "one.pem holds no private key"),
        (&one.cert, &other.key, "other.key"),
    ] {
        let mut serve = leasehold();
        serve.args(["serve", "--listen", "127.0.0.1:0", "--database-url", "postgres://127.0.0.1"]);
        serve.env("LEASEHOLD_TLS_CERT_FILE", cert).env("LEASEHOLD_TLS_KEY_FILE", key);
        let output = run(&mut serve).await;
        assert_eq!((output.code, output.stdout.as_str()), (Some(2), ""));
        assert!(output.stderr.contains(phrase), "{output:?}");
    }
}

#[tokio::test]
async fn the_documented_certificates_pass_the_strict_checks_of_newer_pythons() {
    const CONNECT: &str = "
import socket, ssl, sys
context = ssl.create_default_context(cafile='ca.pem')
context.verify_flags |= ssl.VERIFY_X509_STRICT
context.wrap_socket(socket.create_connection(sys.argv[1].split(':')), server_hostname='localhost')
";
    let (database, directory) = tokio::join!(Database::create(), documented());
    let [cert, key] = ["server.pem", "server.key"].map(|name| directory.path().join(name));
    let server = with_tls(&database, &Issued { cert, key }).start().await;
    let mut python = command("python3");
    python.args(["-c", CONNECT, &server.address().to_string()]);
    run(python.current_dir(&directory)).await.success();
}

#[tokio::test]
async fn the_refusal_of_a_servers_certificate_says_what_to_do() {
    let (database, stranger) = (Database::create().await, Authority::new());
    let plain = Issued { cert: stranger.file("plain.pem"), key: stranger.file("plain.key") };
    let mut openssl = command("openssl");
    openssl.args("req -x509 -newkey ed25519 -nodes -subj /CN=locks".split(' '));
    openssl.args(["-addext", "subjectAltName=IP:127.0.0.1"]);
    run(openssl.arg("-keyout").arg(&plain.key).arg("-out").arg(&plain.cert)).await.success();
    let authority = Authority::new();
    for (issued, trusted, remedy) in [
        (&plain, plain.cert.clone(), "basicConstraints=CA:FALSE"),
        (&authority.issue_for_loopback(), stranger.cert(), "the authority that signed"),
    ] {
        let server = with_tls(&database, issued).start().await;
        let mut list = leasehold();
        list.args(["list", "--timeout", "2s", "--endpoint", &server.address().to_string()]);
        list.arg("--ca-cert").arg(trusted);
        eventually(remedy, async || run(&mut list).await.stderr.contains(remedy)).await;
    }
}
