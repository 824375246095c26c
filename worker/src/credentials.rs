//! Where the API's token and certificates come from.

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use tailrace_model::Problem;
use tailrace_proto::{Credentials, CredentialsError, Tls, Token};

use crate::data_dir::unwritable;

const TOKEN: &str = "TAILRACE_TOKEN";
const TOKEN_FILE: &str = "TAILRACE_TOKEN_FILE";
const TLS_DIR: &str = "TAILRACE_TLS_DIR";
const TLS_NAME: &str = "TAILRACE_TLS_NAME";

pub const HOW_TO_SET_TOKEN: &str = "Set TAILRACE_TOKEN to the replica's token, or TAILRACE_TOKEN_FILE to a file \
                                    that holds it. A replica that was started without one keeps its own in the \
                                    file `token` in its data folder.";

pub fn for_client() -> Result<Credentials, Problem> {
    let missing = || Problem::new(format!("the API needs a token, and {TOKEN} is not set"), HOW_TO_SET_TOKEN);
    Ok(Credentials { token: token()?.ok_or_else(missing)?, tls: tls()? })
}

/// Loads the API server's credentials. Without a token in the environment, it keeps a random one in `file`.
pub fn for_server(file: &Path) -> Result<Credentials, Problem> {
    let tls = tls()?;
    if let Some(token) = token()? {
        return Ok(Credentials { token, tls });
    }
    let token = load_or_create_token(file).map_err(|error| unwritable(file, &error))?;
    let quoted = file.display().to_string().replace('\'', r"'\''");
    tracing::info!("for status, resync and serve, first run: export {TOKEN}=\"$(cat '{quoted}')\"");
    Ok(Credentials { token, tls })
}

/// Makes the credentials for the node of `run`, which calls the API of its own process. An unusable certificate is
/// refused at once, since the node would otherwise wait forever.
pub fn for_own_node(server: &Credentials) -> Result<Credentials, Problem> {
    if let Some(tls) = &server.tls {
        tls.check(&[]).map_err(in_variable(TLS_DIR))?;
    }
    Ok(Credentials { token: server.token.clone(), tls: server.tls.clone().map(Tls::expecting_itself) })
}

fn token() -> Result<Option<Token>, Problem> {
    if let Some(file) = variable(TOKEN_FILE) {
        return Token::from_file(file.as_ref()).map(Some).map_err(in_variable(TOKEN_FILE));
    }
    let Some(secret) = variable(TOKEN) else { return Ok(None) };
    let invalid =
        || Problem::new(format!("{TOKEN} is not a usable token"), "Use only printable ASCII in it.");
    secret.to_str().and_then(Token::new).map(Some).ok_or_else(invalid)
}

fn tls() -> Result<Option<Tls>, Problem> {
    let tls = variable(TLS_DIR).map(|folder| Tls::from_folder(folder.as_ref()));
    match (tls.transpose().map_err(in_variable(TLS_DIR))?, variable(TLS_NAME)) {
        (tls, None) => Ok(tls),
        (Some(tls), Some(name)) => {
            tls.expecting(&name.to_string_lossy()).map(Some).map_err(in_variable(TLS_NAME))
        }
        // Going on would send the token in the clear, for someone who meant not to.
        (None, Some(_)) => Err(Problem::new(
            format!("{TLS_NAME} is set, but {TLS_DIR} is not"),
            format!("Set {TLS_DIR} to a folder with ca.crt, tls.crt and tls.key, or unset {TLS_NAME}."),
        )),
    }
}

fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

fn in_variable(name: &'static str) -> impl Fn(CredentialsError) -> Problem {
    move |error| Problem::new(format!("{name}: {error}"), error.fix)
}

fn load_or_create_token(file: &Path) -> io::Result<Token> {
    match fs::read(file).map(|secret| str::from_utf8(&secret).ok().and_then(Token::new)) {
        Ok(Some(token)) => return Ok(token),
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        Err(_) => {}
        // A crash left it empty.
        Ok(None) => fs::remove_file(file)?,
    }
    let secret = hex::encode(rand::random::<[u8; 32]>());
    let mut output = File::options().write(true).create_new(true).mode(0o600).open(file)?;
    output.write_all(format!("{secret}\n").as_bytes())?;
    output.sync_all()?;
    Ok(Token::new(&secret).expect("hexadecimal digits are printable"))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_made_token_is_private_and_lasts() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("token");
        fs::write(&file, "").unwrap();
        load_or_create_token(&file).unwrap();
        let first = fs::read_to_string(&file).unwrap();
        assert_eq!(
            (first.trim().len(), fs::metadata(&file).unwrap().permissions().mode() & 0o777),
            (64, 0o600)
        );
        load_or_create_token(&file).unwrap();
        assert_eq!(fs::read_to_string(&file).unwrap(), first);
    }
}
