//! A stand-in for a machine: a network, an `/etc` and a `/run` of one test's own. There a server may
//! listen on every interface and on its usual port, and find its files at their usual paths.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;
use std::{env, fs, thread};

use leasehold_tests::{Dns, NameServer, Postgres, Process, eventually, eventually_within, http};
use tempfile::TempDir;
use tokio::net::{TcpListener, TcpStream};

/// Set for the inner run of a test, to the mount namespace of the outer one.
const OUTSIDE: &str = "LEASEHOLD_TEST_OUTER_NAMESPACE";

/// Files that only root may read are left out of the copy.
const SET_UP: &str = r#"
    cp -RP /etc/. "$0" 2>/dev/null
    mount --bind "$0" /etc && mount -t tmpfs tmpfs /run && ip link set lo up && exec "$@"
"#;

pub struct Host(());

impl Host {
    /// Runs the present test again in new namespaces, where `test` is called.
    pub async fn run(test: impl AsyncFnOnce(Host)) {
        let namespace = fs::read_link("/proc/self/ns/mnt").unwrap();
        if let Some(outside) = env::var_os(OUTSIDE) {
            assert_ne!(namespace, outside, "this would write to the real /etc");
            return test(Host(())).await;
        }
        let etc = TempDir::new().unwrap();
        let mut unshare = tokio::process::Command::new("unshare");
        if !nix::unistd::geteuid().is_root() {
            unshare.args(["--map-current-user", "--keep-caps"]);
        }
        unshare.args(["--net", "--mount", "sh", "-c", SET_UP]).arg(etc.path());
        unshare
            .arg(env::current_exe().unwrap())
            .args(["--exact", thread::current().name().unwrap()]);
        let mut inner = Process::spawn(unshare.env(OUTSIDE, namespace));
        eventually_within(Duration::from_secs(150), "the test", async || !inner.is_running()).await;
        assert!(inner.wait().await.success().contains("1 passed"));
    }

    /// Writes a file under `/etc` or `/run`.
    pub fn write(&self, path: impl AsRef<Path>, contents: &str) {
        let path = path.as_ref();
        self.make_directory(path.parent().unwrap());
        fs::write(path, contents).unwrap();
    }

    pub fn make_directory(&self, path: &Path) {
        assert!(path.starts_with("/etc") || path.starts_with("/run"), "{path:?} is the real one");
        fs::create_dir_all(path).unwrap();
    }

    /// Makes these names resolve to this host.
    pub fn name(&self, names: &[&str]) {
        // It may be a link that leads out of the copy.
        let _ = fs::remove_file("/etc/hosts");
        self.write("/etc/hosts", &format!("127.0.0.1 localhost {}\n", names.join(" ")));
    }

    /// Starts name servers, and makes them the only ones that this host asks, in this order.
    pub async fn name_servers<const N: usize>(&self, answers: [Dns; N]) -> [NameServer; N] {
        let (mut servers, mut listed) = (Vec::new(), String::new());
        for (number, answer) in (1..).zip(answers) {
            let address = Ipv4Addr::new(127, 0, 53, number);
            servers.push(NameServer::start(address, answer).await);
            listed += &format!("nameserver {address}\n");
        }
        // With no `search` line, the resolver would also try each name in the host's own domain.
        let files = [
            ("/etc/resolv.conf", listed + "search .\n"),
            ("/etc/nsswitch.conf", "hosts: files dns\n".into()),
        ];
        for (path, contents) in files {
            // It may be a link that leads out of the copy.
            let _ = fs::remove_file(path);
            self.write(path, &contents);
        }
        servers.try_into().ok().unwrap()
    }

    /// Starts Postgres behind port 5432, with a database that `owner` owns.
    pub async fn postgres(&self, database: &str, owner: &str, password: &str) -> Postgres {
        let postgres = Postgres::start().await;
        postgres.execute(&format!("CREATE ROLE {owner} LOGIN PASSWORD $${password}$$")).await;
        postgres.execute(&format!("CREATE DATABASE {database} OWNER {owner}")).await;
        let listener = TcpListener::bind("127.0.0.1:5432").await.unwrap();
        let address = postgres.address();
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let Ok(mut server) = TcpStream::connect(address).await else { continue };
                tokio::spawn(async move {
                    tokio::io::copy_bidirectional(&mut client, &mut server).await
                });
            }
        });
        postgres
    }

    /// Waits until a path answers 200. The address is one that a server on 127.0.0.1 alone would miss.
    pub async fn probe(&self, port: impl std::fmt::Display, path: &str) {
        let url = format!("http://127.0.0.2:{port}{path}");
        let answers = async || {
            http::try_send("GET", &url, &[], "").await.is_ok_and(|reply| reply.status == 200)
        };
        eventually(&url, answers).await;
    }
}
