//! The parser alone. `tests/e2e/database/libpq/` compares what follows from it with psql.

use leasehold_seeded::{Rng, for_each_case, garbled};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{ConnInfo, Host, SslMode, keywords};

const PASSWORD: &str = "hunter";
const AWKWARD: [&str; 22] = [
    "a", "Z", "7", " ", "\t", "'", "\"", "\\", "=", "&", "?", "#", "@", ":", "/", "%", "+", "%41",
    "://", "é", "ก", "🔑",
];
const SAMPLES: [&str; 4] = [
    "postgres://app:p%2C@one:5432,[::1]:5433/locks?sslmode=verify-full&sslrootcert=ca.pem",
    "postgresql+psycopg2://app@%2Frun%2Fpostgresql/locks?options=-c%20a%3Db&pgbouncer=true",
    "jdbc:postgresql://db:5432/locks?user=app&password=a+b&ssl=true",
    r"host=one,two hostaddr=10.0.0.1,::1 port=1,2 password='a \' b' require_auth=!md5,!none",
];

fn parse(text: &str) -> Result<ConnInfo, String> {
    super::parse(text, None, &|_| None)
}

fn text_of(rng: &mut Rng, pieces: &[&str], most: usize) -> String {
    (0..rng.usize(1..=most)).map(|_| pieces[rng.usize(..pieces.len())]).collect()
}

#[test]
fn any_values_survive_being_written_in_either_form() {
    for_each_case(|rng| {
        let [user, password, database, name] = [(); 4].map(|()| text_of(rng, &AWKWARD, 6));
        let hosts = ["db.example.com", "10.0.0.1", "::1", "/run/my db"];
        let endpoints: Vec<_> =
            (0..rng.usize(1..4)).map(|at| (hosts[rng.usize(..4)], 1 + at as u16)).collect();

        let code = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let authority = endpoints.iter().map(|(host, port)| match host.contains(':') {
            true => format!("[{host}]:{port}"),
            false => format!("{}:{port}", code(host)),
        });
        let authority = authority.collect::<Vec<_>>().join(",");
        let [u, p, d, n] = [&user, &password, &database, &name].map(|text| code(text));
        let url = format!("postgres://{u}:{p}@{authority}/{d}?application_name={n}");
        let query = format!(
            "postgresql://{authority}?user={u}&password={p}&dbname={d}&application_name={n}"
        );

        let quote = |text: &str| format!("'{}'", text.replace('\\', r"\\").replace('\'', r"\'"));
        let (hosts, ports): (Vec<_>, Vec<_>) =
            endpoints.iter().map(|(host, port)| (*host, port.to_string())).unzip();
        let [u, p, d, n] = [&user, &password, &database, &name].map(|text| quote(text));
        let (h, ports) = (quote(&hosts.join(",")), ports.join(","));
        let pairs = format!(
            "user = {u}\tpassword={p} host={h} dbname={d} application_name={n} port={ports}"
        );

        for text in [url, query, pairs] {
            let info = parse(&text).unwrap_or_else(|error| panic!("{text}: {error}"));
            let seen = info.targets.iter().map(|one| (one.host.name().unwrap(), one.port));
            assert_eq!(seen.collect::<Vec<_>>(), endpoints, "{text}");
            for one in info.targets {
                let seen = [one.user, one.password.unwrap(), one.database, one.application_name];
                assert_eq!(seen.each_ref(), [&user, &password, &database, &name], "{text}");
            }
        }
    });
}

#[test]
fn any_text_is_read_or_refused_without_a_panic() {
    let mut pieces =
        vec!["[", "]", ",", "\0", "%00", "%ff", "!", "1", "true", "system", "ssl", "require"];
    pieces.extend(AWKWARD.into_iter().chain(["=", "&", " "].repeat(8)).chain(keywords::all()));
    for_each_case(|rng| {
        let start =
            ["", "postgres://", "postgres://u:p@h/d?", "jdbc:postgresql://"][rng.usize(..4)];
        for text in [start.to_owned() + &text_of(rng, &pieces, 12), garbled(rng, &SAMPLES)] {
            let parsed = std::panic::catch_unwind(|| parse(&text).map(|info| info.targets.len()));
            assert!(parsed.is_ok_and(|targets| targets != Ok(0)), "{text:?}");
        }
    });
}

#[test]
fn no_parameter_beside_it_weakens_a_demand_to_verify() {
    let mut names: Vec<_> = keywords::all().filter(|name| *name != "sslmode").collect();
    names.extend(["ssl", "tls", "schema", "pgbouncer", "sslaccept"]);
    let values = ["", "0", "1", "false", "true", "disable", "allow", "prefer", "require", "system"];
    for_each_case(|rng| {
        let mut parameters: Vec<_> = (0..rng.usize(..3))
            .map(|_| format!("{}={}", text_of(rng, &names, 1), text_of(rng, &values, 1)))
            .collect();
        parameters.insert(rng.usize(..=parameters.len()), "sslmode=verify-full".into());
        let text = format!("postgres://db/locks?{}", parameters.join("&"));
        for target in parse(&text).into_iter().flat_map(|info| info.targets) {
            assert_eq!(target.tls.mode, SslMode::VerifyFull, "{text}");
        }
    });
}

#[test]
fn no_part_of_a_password_is_shown_however_badly_it_is_escaped() {
    let pieces: Vec<_> =
        AWKWARD.into_iter().chain([PASSWORD; 10]).chain(["port=", "ssl"]).collect();
    for_each_case(|rng| {
        let password = text_of(rng, &pieces, 6);
        for text in [
            format!("postgres://app:{password}@db/locks?sslmode=require"),
            format!("postgres://app:{password}@db"),
            format!("postgres://db/locks?password={password}&user=app"),
            format!("host=db password={password} user=app"),
            format!("host=db password='{password}' user=app"),
        ] {
            let shown = parse(&text).map(|info| {
                (info.targets.iter().map(ToString::to_string).collect::<Vec<_>>(), info.notes)
            });
            assert!(!format!("{shown:?}").contains(PASSWORD), "{text}: {shown:?}");
        }
    });
}

#[test]
fn other_drivers_harmless_parameters_are_noted() {
    for (text, noted) in [
        ("postgres://db/a?pgbouncer=true&connection_limit=1", "pgbouncer, connection_limit"),
        (
            "postgres://db/a?schema=public&pool_timeout=5&keepalives=1",
            "schema, pool_timeout, keepalives",
        ),
        ("postgres://db/a?supa=base-pooler.x&uselibpqcompat=true", "supa, uselibpqcompat"),
        ("postgres://db/a?pool=5&encoding=utf8&serverVersion=16", "pool, encoding, serverVersion"),
        (
            "host=db pool_max_conns=9 TimeZone=UTC search_path=a",
            "pool_max_conns, TimeZone, search_path",
        ),
        ("jdbc:postgresql://db/a?currentSchema=a&tcpKeepAlive=true", "currentSchema, tcpKeepAlive"),
    ] {
        let notes = parse(text).unwrap().notes;
        assert!(notes.len() == 1 && notes[0].ends_with(&format!(": {noted}")), "{text}: {notes:?}");
    }
}

#[test]
fn other_drivers_demands_for_tls_are_kept() {
    for (text, mode) in [
        ("postgres://db?ssl=true", SslMode::Require),
        ("jdbc:postgresql://db?ssl=true", SslMode::VerifyFull),
        ("jdbc:postgresql://db?sslmode=require&ssl=true", SslMode::Require),
        ("postgresql+asyncpg://db?ssl=verify-ca", SslMode::VerifyCa),
        ("postgres://db?ssl-mode=verify-full", SslMode::VerifyFull),
        ("postgres://db?sslmode=no-verify", SslMode::Require),
    ] {
        assert_eq!(parse(text).unwrap().targets[0].tls.mode, mode, "{text}");
    }
}

#[test]
fn a_refusal_says_what_to_write() {
    for (text, advice) in [
        ("mysql://db", "postgres://USER"),
        ("postgres://db?sslmod=require", "did you mean sslmode?"),
        ("postgres://db?ssl_mode=require", "did you mean sslmode?"),
        ("postgres://db?pasword=x", "did you mean password?"),
        ("postgres://db?socket=/run", "did you mean host?"),
        ("postgres://db?sslaccept=strict", "sslmode=verify-full"),
        ("postgres://db?tls=true", "sslmode=verify-full"),
        ("postgres://db?tlsInsecure=false", "sslmode=verify-full"),
        ("postgres://db?ssl=true&sslmode=disable", "keep only sslmode"),
        ("postgres://db?schema=public?sslmode=require", "join parameters with &"),
        ("postgres://db?connect_timeout=5?sslmode=require", "join parameters with &"),
        ("postgres://db?gssencmode=require", "gssencmode=disable"),
        ("postgres://db?sslmode=", "verify-full"),
    ] {
        let refusal = parse(text).err().unwrap_or_default();
        assert!(refusal.contains(advice), "{text}: {refusal}");
    }
}

#[test]
fn a_socket_needs_no_host() {
    let info = parse("postgres://app@/locks?host=/run/postgresql").unwrap();
    assert_eq!(info.targets[0].host, Host::Socket("/run/postgresql".into()));
}
