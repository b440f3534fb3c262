//! Postgres behind a name, while DNS fails.

use std::net::Ipv4Addr;

use leasehold_tests::request::acquire;
use leasehold_tests::{Dns, Postgres, Proxy, Server, eventually, leasehold, run};

use crate::deploy::host::Host;

#[tokio::test]
async fn postgres_is_reached_past_a_silent_name_server_and_through_an_outage_of_dns() {
    Host::run(async |host| {
        let [first, second] = host.name_servers([Dns::ServFail; 2]).await;
        let postgres = Postgres::start().await;
        let database = postgres.database().await;
        let link = Proxy::start(database.address()).await;
        let url = database.url_via(format!("db.test:{}", link.address().port()));
        let server = Server::builder(&url).spawn().await;
        server.wait_for_log("the DNS lookup failed").await;

        first.set(Dns::Silence);
        second.set(Dns::Address(Ipv4Addr::LOCALHOST));
        let mut doctor = leasehold();
        doctor.args(["doctor", "--database-url", &url]);
        let (report, ()) = tokio::join!(run(&mut doctor), server.ready());
        assert!(report.stdout.contains("fsync"), "it did not connect: {report:?}");

        for outage in [Dns::ServFail, Dns::Silence] {
            first.set(outage);
            second.set(outage);
            link.drop_connections();
            let request = acquire(&format!("{outage:?}"), "a");
            let grant = async || server.calls().acquire(request.clone()).await.is_ok();
            eventually("a grant", grant).await;
        }
    })
    .await;
}
