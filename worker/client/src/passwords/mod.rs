//! Users' passwords from a file, for primaries that show no hashes. No error quotes a line.

mod validation;

use std::{
    collections::BTreeMap,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, OnceLock, PoisonError},
};

use postgres_protocol::password::scram_sha_256;
use tailrace_model::{Problem, decode_text};
use tokio_postgres::Client;

use self::validation::Validation;
use crate::{access::Access, error::PgError, passfile::split_fields};

const MAX_BYTES: u64 = 1 << 20;

/// A password, or the hash of one as PostgreSQL stores it.
pub struct Password {
    given: String,
    /// Computed once, since each computation picks another salt.
    hash: OnceLock<String>,
}

impl Password {
    fn new(given: &str) -> Arc<Self> {
        Arc::new(Self { given: given.into(), hash: OnceLock::new() })
    }

    /// Returns the password itself, or `None` if only its hash was given.
    pub fn plain(&self) -> Option<&str> {
        let is_md5 = |hex: &str| hex.len() == 32 && hex.bytes().all(|byte| byte.is_ascii_hexdigit());
        let is_hash =
            self.given.starts_with("SCRAM-SHA-256$") || self.given.strip_prefix("md5").is_some_and(is_md5);
        (!is_hash).then_some(&self.given)
    }

    pub fn hash(&self) -> &str {
        match self.plain() {
            Some(plain) => self.hash.get_or_init(|| scram_sha_256(plain.as_bytes())),
            None => &self.given,
        }
    }
}

impl PartialEq for Password {
    fn eq(&self, other: &Self) -> bool {
        self.given == other.given
    }
}

/// Passwords by the name of their role.
pub type Passwords = BTreeMap<String, Arc<Password>>;

/// The passwords that Tailrace has been given.
#[derive(Default)]
pub(crate) struct Keyring {
    /// The source's own login, so that someone can log in even without a file.
    own: Option<(String, Arc<Password>)>,
    file: Option<PathBuf>,
    /// What the file last held without a mistake, and the mistake that was last logged.
    known: Mutex<(Passwords, Option<Problem>)>,
    validation: tokio::sync::Mutex<Validation>,
}

impl Keyring {
    pub fn new(user: &str, password: Option<&str>) -> Self {
        Self { own: password.map(|password| (user.into(), Password::new(password))), ..Self::default() }
    }

    pub fn with_file(&self, path: &Path) -> Result<Self, Problem> {
        let known = Mutex::new((read(path)?, None));
        Ok(Self { own: self.own.clone(), file: Some(path.into()), known, ..Self::default() })
    }

    /// Returns the given passwords. It reads the file each time, so that a change needs no restart.
    fn current(&self, primary_shows_hashes: bool) -> Passwords {
        let (known, logged) = &mut *self.known.lock().unwrap_or_else(PoisonError::into_inner);
        match self.file.as_deref().map(read) {
            Some(Ok(mut found)) => {
                for (role, password) in &mut found {
                    if let Some(hashed) = known.get(role).filter(|known| *known == password) {
                        password.clone_from(hashed);
                    }
                }
                (*known, *logged) = (found, None);
            }
            Some(Err(problem)) if logged.as_ref() != Some(&problem) => {
                tracing::warn!("the passwords stay as they are: {}", logged.insert(problem).cause);
            }
            _ => {}
        }
        self.own.clone().filter(|_| !primary_shows_hashes).into_iter().chain(known.clone()).collect()
    }

    pub fn has_own_password(&self) -> bool {
        self.own.is_some()
    }

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    /// Returns the given passwords that the primary accepts too. `try_login` logs in there with a role and its
    /// password. `client` must be outside a transaction.
    pub async fn valid<F: Future<Output = Result<(), PgError>>>(
        &self,
        client: &Client,
        access: Access,
        try_login: impl Fn(String, Arc<Password>) -> F,
    ) -> Result<Passwords, tokio_postgres::Error> {
        let listed = self.current(access.password_hashes);
        self.validation.lock().await.keep_valid(client, access, listed, try_login).await
    }
}

fn read(path: &Path) -> Result<Passwords, Problem> {
    let refusal = |why: &dyn std::fmt::Display| {
        let fix = "Give --passwords a readable file of at most 1 MiB, with one user:password on each line.";
        Problem::new(format!("cannot read the passwords in {}: {why}", path.display()), fix)
    };
    let mut bytes = Vec::new();
    let file = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    if file.map_err(|error| refusal(&error))? as u64 > MAX_BYTES {
        return Err(refusal(&"it is too large"));
    }
    let text = decode_text(&bytes).ok_or_else(|| refusal(&"it is not UTF-8 or UTF-16"))?;
    parse(&text).map_err(|why| refusal(&why))
}

fn parse(text: &str) -> Result<Passwords, String> {
    let mut passwords = Passwords::new();
    for (number, line) in (1..).zip(text.lines()) {
        if line.trim().is_empty() || line.starts_with('#') {
            continue;
        }
        // Only the name has escapes, so a password is written as it is.
        let mut is_escaped = false;
        let ends_name = |character| {
            let ends = character == ':' && !is_escaped;
            is_escaped = character == '\\' && !is_escaped;
            ends
        };
        let parts =
            line.split_once(ends_name).filter(|(name, password)| !name.is_empty() && !password.is_empty());
        let (name, password) = parts.ok_or_else(|| format!("line {number} is not user:password"))?;
        if passwords.insert(split_fields(name).concat(), Password::new(password)).is_some() {
            return Err(format!("line {number} names a user for the second time"));
        }
    }
    Ok(passwords)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_all_that_follows_the_name() {
        let hash = scram_sha_256(b"x");
        let found = parse(&format!("# users\r\nann: a:b\\ #\r\n\r\nb\\:\\\\:{hash}\n")).unwrap();
        assert_eq!(Vec::from_iter(found.keys()), ["ann", "b:\\"]);
        assert_eq!(found["ann"].plain(), Some(" a:b\\ #"));
        assert_eq!((found["b:\\"].plain(), found["b:\\"].hash()), (None, hash.as_str()));
    }

    #[test]
    fn a_mistake_is_named_by_its_line_alone() {
        for text in ["a:b\nhunter2", "a:b\n:hunter2", "a:b\nhunter2:", "a:b\na:hunter2"] {
            let reported = parse(text).err().unwrap();
            assert!(reported.starts_with("line 2") && !reported.contains("hunter2"), "{reported}");
        }
    }

    #[test]
    fn a_hash_lasts_while_its_password_does_and_through_a_bad_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "\u{feff}ann:one").unwrap();
        let keyring = Keyring::new("own", Some("secret")).with_file(file.path()).unwrap();
        let hash_after = |text: &str| {
            std::fs::write(&file, text).unwrap();
            keyring.current(true)["ann"].hash().to_owned()
        };
        let first = hash_after("ann:one");
        assert_eq!([hash_after("bob:two\nann:one"), hash_after("oops")], [first.clone(), first.clone()]);
        assert_ne!(hash_after("ann:three"), first);
        assert!(keyring.current(false).contains_key("own") && !keyring.current(true).contains_key("own"));
    }
}
