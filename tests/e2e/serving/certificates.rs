//! A certificate authority for one test.

use std::fs;
use std::path::PathBuf;

use leasehold_tests::{command, repository, run};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

/// A directory with the certificates that the commands in `docs/security.md` make.
pub async fn documented() -> TempDir {
    let page = fs::read_to_string(repository().join("docs/security.md")).unwrap();
    let blocks = page.split("```sh test\n").skip(1).filter_map(|rest| rest.split("```").next());
    let script: String = blocks.filter(|block| block.contains("openssl")).collect();
    let directory = TempDir::new().unwrap();
    run(command("bash").args(["-euc", &script]).current_dir(&directory)).await.success();
    directory
}

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    directory: TempDir,
}

/// The files of a certificate and its key.
pub struct Issued {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, uuid::Uuid::new_v4().to_string());
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, directory: TempDir::new().unwrap() };
        fs::write(authority.cert(), authority.issuer.pem()).unwrap();
        authority
    }

    pub fn cert(&self) -> PathBuf {
        self.file("ca.pem")
    }

    /// A path for the test's other files.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn issue(&self, common_name: &str, alternative_names: &[&str]) -> Issued {
        let names: Vec<String> = alternative_names.iter().map(ToString::to_string).collect();
        let mut params = CertificateParams::new(names).unwrap();
        params.distinguished_name.push(DnType::CommonName, common_name);
        let key = KeyPair::generate().unwrap();
        let [cert_file, key_file] =
            ["pem", "key"].map(|it| self.file(&format!("{common_name}.{it}")));
        fs::write(&cert_file, params.signed_by(&key, &self.issuer).unwrap().pem()).unwrap();
        fs::write(&key_file, key.serialize_pem()).unwrap();
        Issued { cert: cert_file, key: key_file }
    }

    pub fn issue_for_loopback(&self) -> Issued {
        self.issue("server", &["127.0.0.1"])
    }
}
