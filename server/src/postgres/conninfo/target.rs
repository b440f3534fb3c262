//! What the options mean: for each host, where it is, whom to log in as, and what to insist on.

use std::{fmt, net::IpAddr, path::Path};

use sqlx::postgres::PgConnectOptions;

use super::{Environment, Options};

pub(super) const LOCALHOST: &str = "localhost";
/// Where Debian's, Homebrew's and the stock builds put their sockets.
pub(super) const SOCKET_DIRECTORIES: [&str; 3] = ["/var/run/postgresql", "/private/tmp", "/tmp"];
const METHODS: [&str; 7] = ["none", "password", "md5", "scram-sha-256", "gss", "sspi", "oauth"];

#[derive(Clone, PartialEq)]
pub struct Target {
    pub host: Host,
    pub port: u16,
    pub user: String,
    pub password: Option<String>,
    pub database: String,
    pub application_name: String,
    /// For Postgres's command line, after those in `PGOPTIONS`.
    pub options: Option<String>,
    pub tls: Tls,
    pub channel_binding: Demand,
    /// The ways of logging in that Postgres may ask for, if not all.
    pub methods: Option<Vec<&'static str>>,
    /// The system's user that must be behind a socket.
    pub peer: Option<String>,
}

impl Target {
    /// Whether both lead to one database, whoever logs in and how.
    pub fn has_database_of(&self, other: &Self) -> bool {
        (&self.host, self.port, &self.database) == (&other.host, other.port, &other.database)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Host {
    /// A directory, or `@` and a name in Linux's abstract namespace.
    Socket(String),
    /// A name to look up, or an address.
    Name(String),
    /// `hostaddr`, with the name that the certificate should have.
    Address(IpAddr, Option<String>),
}

impl Host {
    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Socket(name) | Self::Name(name) => Some(name),
            Self::Address(_, name) => name.as_deref(),
        }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Address(address, None) => address.fmt(f),
            _ => f.write_str(self.name().unwrap_or_default()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Demand {
    Never,
    IfPossible,
    Always,
}

/// Each file is as its option named it. For an option that is not set, libpq's default file in
/// `directory` is used.
#[derive(Clone, PartialEq)]
pub struct Tls {
    pub mode: SslMode,
    pub root: Option<String>,
    pub certificate: Option<String>,
    pub key: Option<String>,
    pub revocations: Option<String>,
    pub revocations_directory: Option<String>,
    pub directory: Option<String>,
    pub send_certificate: Demand,
    pub send_name: bool,
    /// Whether to begin the handshake without asking first.
    pub direct: bool,
    /// The least and the greatest minor version of TLS 1.
    pub versions: (u8, u8),
}

pub(super) fn all(options: &Options, env: Environment) -> Result<Vec<Target>, String> {
    refuse_what_cannot_be_done(options)?;
    let text = |name| options.get(name).map(str::to_owned);
    let user = text("user")
        .unwrap_or_else(|| PgConnectOptions::new_without_pgpass().get_username().to_owned());
    let name = text("application_name").or_else(|| text("fallback_application_name"));
    let template = Target {
        host: Host::Name(LOCALHOST.into()),
        port: 0,
        password: text("password"),
        database: text("dbname").unwrap_or(user.clone()),
        user,
        application_name: name.unwrap_or("leasehold".into()),
        options: text("options").filter(|_| options.origin("options") != Some("PGOPTIONS")),
        tls: tls(options, env)?,
        channel_binding: demand(options, "channel_binding", "prefer")?,
        methods: methods(options)?,
        peer: text("requirepeer"),
    };
    let endpoints = endpoints(options)?.into_iter();
    Ok(endpoints.map(|(host, port)| Target { host, port, ..template.clone() }).collect())
}

fn refuse_what_cannot_be_done(options: &Options) -> Result<(), String> {
    if demand(options, "gssencmode", "prefer")? == Demand::Always {
        let advice = "Leasehold has no GSSAPI; write gssencmode=disable and sslmode=verify-full";
        return Err(options.refuse("gssencmode", advice));
    }
    options.one_of("min_protocol_version", &[("3.0", ())])?;
    options.one_of("replication", &["false", "off", "no", "0"].map(|no| (no, ()))).map(drop)
}

fn demand(options: &Options, name: &str, middle: &str) -> Result<Demand, String> {
    use Demand::{Always, IfPossible, Never};
    let choices = [("disable", Never), (middle, IfPossible), ("require", Always)];
    Ok(options.one_of(name, &choices)?.unwrap_or(IfPossible))
}

fn endpoints(options: &Options) -> Result<Vec<(Host, u16)>, String> {
    let list = |name| options.get(name).map_or(Vec::new(), |list| list.split(',').collect());
    let (hosts, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = hosts.len().max(addresses.len()).max(1);
    if ![0, count].contains(&hosts.len()) || ![0, count].contains(&addresses.len()) {
        return Err(options.refuse("hostaddr", "write one address for each host"));
    } else if ![0, 1, count].contains(&ports.len()) {
        return Err(options.refuse("port", "write one port, or one for each host"));
    }
    let mut endpoints = Vec::new();
    for at in 0..count {
        let item = |list: &[&str]| {
            list.get(at)
                .or(list.first())
                .filter(|item| !item.is_empty())
                .map(|&item| item.to_owned())
        };
        let port = item(&ports).map_or(Some(5432), |port| port.trim().parse().ok());
        let port = (port.filter(|port| *port > 0))
            .ok_or_else(|| options.refuse("port", "write a number from 1 to 65535"))?;
        let host = match (item(&hosts), item(&addresses)) {
            (name, Some(address)) => match address.parse() {
                Ok(address) => Host::Address(address, name),
                Err(_) => return Err(options.refuse("hostaddr", "write an IP address")),
            },
            (Some(host), None) if host.starts_with(['/', '@']) => Host::Socket(host),
            (Some(host), None) => Host::Name(host.trim_matches(['[', ']']).into()),
            (None, None) => {
                let has_socket =
                    |path: &&str| Path::new(&format!("{path}/.s.PGSQL.{port}")).exists();
                let socket = SOCKET_DIRECTORIES.into_iter().find(has_socket);
                endpoints.extend(socket.map(|path| (Host::Socket(path.into()), port)));
                Host::Name(LOCALHOST.into())
            }
        };
        endpoints.push((host, port));
    }
    Ok(endpoints)
}

fn tls(options: &Options, env: Environment) -> Result<Tls, String> {
    let text = |name| options.get(name).map(str::to_owned);
    let mode = mode(options)?;
    let direct = options.one_of("sslnegotiation", &[("postgres", false), ("direct", true)])?;
    if direct == Some(true) && mode < SslMode::Require {
        return Err(options.refuse("sslnegotiation", "direct needs sslmode=require or stricter"));
    }
    let version = |name, default| match options.get(name) {
        None => Ok::<_, String>(default),
        Some(_) => {
            let versions = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
            Ok(options.one_of(name, &versions)?.unwrap_or(default))
        }
    };
    let least = version("ssl_min_protocol_version", 2)?.max(2);
    let greatest = version("ssl_max_protocol_version", 3)?;
    if greatest < least {
        let advice = "write TLSv1.2 or later, and no less than ssl_min_protocol_version";
        return Err(options.refuse("ssl_max_protocol_version", advice));
    }
    Ok(Tls {
        mode,
        root: text("sslrootcert"),
        certificate: text("sslcert"),
        key: text("sslkey"),
        revocations: text("sslcrl"),
        revocations_directory: text("sslcrldir"),
        directory: env("HOME").map(|home| format!("{home}/.postgresql")),
        send_certificate: demand(options, "sslcertmode", "allow")?,
        send_name: options.get("sslsni").is_none_or(|value| value.starts_with('1')),
        direct: direct == Some(true),
        versions: (least, greatest),
    })
}

fn mode(options: &Options) -> Result<SslMode, String> {
    use SslMode::{Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};
    let modes = [
        ("disable", Disable),
        ("allow", Allow),
        ("prefer", Prefer),
        ("require", Require),
        ("verify-ca", VerifyCa),
        ("verify-full", VerifyFull),
        // node-postgres's word.
        ("no-verify", Require),
    ];
    let mut mode = options.one_of("sslmode", &modes)?;
    if options.get("requiressl").is_some_and(|value| value.starts_with('1'))
        && (mode.is_none() || options.origin("requiressl").is_none())
    {
        mode = mode.filter(|mode| *mode > Require).or(Some(Require));
    }
    match (mode, options.get("sslrootcert") == Some("system")) {
        (None | Some(VerifyFull), true) => Ok(VerifyFull),
        // A variable that is set for all programs yields to what this one was told.
        (Some(Disable), true)
            if options.origin("sslmode").is_none() && options.origin("sslrootcert").is_some() =>
        {
            Ok(Disable)
        }
        (Some(_), true) => {
            Err(options.refuse("sslmode", "with sslrootcert=system, write sslmode=verify-full"))
        }
        (mode, false) => Ok(mode.unwrap_or(Prefer)),
    }
}

fn methods(options: &Options) -> Result<Option<Vec<&'static str>>, String> {
    let Some(list) = options.get("require_auth") else { return Ok(None) };
    let sign = if list.starts_with('!') { "!" } else { "" };
    let method = |item: &str| METHODS.into_iter().find(|&one| item.strip_prefix(sign) == Some(one));
    let Some(named) = list.split(',').map(method).collect::<Option<Vec<_>>>() else {
        let advice = format!("list some of {}, with ! before all or none", METHODS.join(", "));
        return Err(options.refuse("require_auth", &advice));
    };
    Ok(Some(METHODS.into_iter().filter(|one| named.contains(one) == sign.is_empty()).collect()))
}
