//! IPv4 and IPv6, on machines that have both or only the first.

use std::fs;

use leasehold_tests::{Process, Signal, command, leasehold, run};
use serde_json::Value;
use tokio::process::Command;

use super::host::Host;
use super::node::find;
use super::{container_command, deploy, read_yaml};

/// Answers as a kernel does that was started with `ipv6.disable=1`.
const NO_IPV6: &str = "
    #include <errno.h>
    #include <sys/socket.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    int socket(int family, int type, int protocol) {
        if (family != AF_INET6) return syscall(SYS_socket, family, type, protocol);
        errno = EAFNOSUPPORT;
        return -1;
    }
";

async fn serves_on(serve: &mut Command, addresses: &[&str]) {
    serve.env("LEASEHOLD_DATABASE_URL", "postgres://app:secret@127.0.0.1/app");
    let mut server = Process::spawn(serve.env("LEASEHOLD_ALLOW_UNAUTHENTICATED", "true"));
    server.wait_for_stderr("the database is ready").await;
    for address in addresses {
        let endpoint = format!("{address}:7420");
        run(leasehold().args(["run", "--endpoint", &endpoint, "k", "--", "true"])).await.success();
    }
    server.signal(Signal::SIGTERM);
    server.wait().await.success();
}

#[tokio::test]
async fn the_image_and_the_chart_serve_on_every_family_that_the_machine_has() {
    Host::run(async |host| {
        let _postgres = host.postgres("app", "app", "secret").await;
        host.write("/run/no-ipv6.c", NO_IPV6);
        let library = "/etc/no-ipv6.so";
        run(command("cc").args(["-shared", "-fPIC", "-o", library, "/run/no-ipv6.c"]))
            .await
            .success();
        let chart = read_yaml(&deploy("kubernetes/server.yaml")).await;
        assert_eq!(find(&chart, "Service", "leasehold")["ipFamilyPolicy"], "PreferDualStack");
        let pod = &find(&chart, "Deployment", "leasehold")["template"]["spec"];
        // These settings belong to the test's own network namespace.
        let set = |name, value| fs::write(format!("/proc/sys/net/ipv6/{name}"), value).unwrap();
        set("bindv6only", "1");

        for arguments in [&Value::Null, &pod["containers"][0]["args"]] {
            let serve = || container_command(&Value::Null, arguments);
            set("conf/all/disable_ipv6", "0");
            serves_on(&mut serve(), &["127.0.0.2", "[::1]"]).await;
            set("conf/all/disable_ipv6", "1");
            serves_on(&mut serve(), &["127.0.0.2"]).await;
            serves_on(serve().env("LD_PRELOAD", library), &["127.0.0.2"]).await;
        }
    })
    .await;
}
