//! Where the API's token comes from.

use std::{
    env,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use tailrace_model::Problem;
use tailrace_proto::Token;

use crate::data_dir::unwritable;

const VARIABLE: &str = "TAILRACE_TOKEN";

pub const HOW_TO_SET: &str = "Set TAILRACE_TOKEN to the replica's token. A replica that was started without \
                              one keeps its own in the file `token` in its data folder.";

fn from_environment() -> Result<Option<Token>, Problem> {
    let Some(secret) = env::var_os(VARIABLE).filter(|secret| !secret.is_empty()) else { return Ok(None) };
    let invalid =
        || Problem::new(format!("{VARIABLE} is not a usable token"), "Use only printable ASCII in it.");
    secret.to_str().and_then(Token::new).map(Some).ok_or_else(invalid)
}

pub fn for_client() -> Result<Token, Problem> {
    from_environment()?
        .ok_or_else(|| Problem::new(format!("the API needs a token, and {VARIABLE} is not set"), HOW_TO_SET))
}

/// The API is never open: without a token in the environment, it gets a random one that lasts in `file`.
pub fn for_server(file: &Path) -> Result<Token, Problem> {
    if let Some(token) = from_environment()? {
        return Ok(token);
    }
    let token = stored(file).map_err(|error| unwritable(file, &error))?;
    let quoted = file.display().to_string().replace('\'', r"'\''");
    tracing::info!("for status, resync and serve, first run: export {VARIABLE}=\"$(cat '{quoted}')\"");
    Ok(token)
}

fn stored(file: &Path) -> io::Result<Token> {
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
        stored(&file).unwrap();
        let first = fs::read_to_string(&file).unwrap();
        assert_eq!(
            (first.trim().len(), fs::metadata(&file).unwrap().permissions().mode() & 0o777),
            (64, 0o600)
        );
        stored(&file).unwrap();
        assert_eq!(fs::read_to_string(&file).unwrap(), first);
    }
}
