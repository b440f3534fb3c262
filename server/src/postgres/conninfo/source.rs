//! Where the connection string and the password come from. Both are read again and again.

use std::{
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use super::ConnInfo;
use crate::{postgres::Error, sync::Locked, text::read_text};

#[derive(Clone)]
pub struct Source {
    pub url: Secret,
    /// Overrides any other password.
    pub password: Option<Secret>,
}

impl Source {
    /// Blocks on files.
    pub fn read(&self) -> Result<ConnInfo, Error> {
        let env = |name: &str| match name {
            "HOME" => std::env::home_dir()?.into_os_string().into_string().ok(),
            _ => std::env::var(name).ok().filter(|value| !value.is_empty()),
        };
        let password = self.password.as_ref().map(Secret::latest);
        super::parse(&self.url.latest(), password.as_deref(), &env).map_err(Error::Url)
    }
}

/// Text that was given outright, or the contents of a file as they change.
#[derive(Clone)]
pub struct Secret {
    file: Option<PathBuf>,
    last: Arc<Mutex<String>>,
    is_unreadable: Arc<AtomicBool>,
}

impl Secret {
    pub fn fixed(text: &str) -> Self {
        Self { file: None, last: Arc::new(Mutex::new(text.into())), is_unreadable: Arc::default() }
    }

    pub fn from_file(path: PathBuf) -> Result<Self, String> {
        let text = read(&path)?;
        // A pipe can be read only once.
        Ok(Self { file: path.is_file().then_some(path), ..Self::fixed(&text) })
    }

    /// A file may be empty or absent while it is replaced, so its last contents then stand.
    fn latest(&self) -> String {
        let text = self.file.as_deref().map(read);
        let was_unreadable = self.is_unreadable.swap(matches!(text, Some(Err(_))), Relaxed);
        match text {
            Some(Ok(text)) => *self.last.locked() = text,
            Some(Err(cause)) if !was_unreadable => {
                tracing::warn!(cause, "using a database secret as it was last read")
            }
            _ => {}
        }
        self.last.locked().clone()
    }
}

/// Leaves out the line ending that editors and `echo` add.
fn read(path: &Path) -> Result<String, String> {
    match read_text(path)?.trim_matches(['\r', '\n']) {
        "" => Err(format!("the file is empty: {}", path.display())),
        secret => Ok(secret.to_owned()),
    }
}
