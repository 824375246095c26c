//! A client that sends whatever messages it is given.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use anyhow::{Result, bail};
use bytes::BytesMut;
use postgres_protocol::{
    authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256},
    message::frontend,
};
use tailrace_e2e::PATIENCE;
use tailrace_testkit::PASSWORD;

pub struct Raw(TcpStream);

pub fn message(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

pub fn query(sql: &str) -> Vec<u8> {
    message(b'Q', format!("{sql}\0").as_bytes())
}

pub fn parse(name: &str, sql: &str) -> Vec<u8> {
    message(b'P', format!("{name}\0{sql}\0\0\0").as_bytes())
}

pub fn bind(portal: &str, statement: &str) -> Vec<u8> {
    message(b'B', format!("{portal}\0{statement}\0\0\0\0\0\0\0").as_bytes())
}

pub fn execute(portal: &str, rows: u32) -> Vec<u8> {
    message(b'E', &[portal.as_bytes(), &[0], &rows.to_be_bytes()].concat())
}

pub fn sync() -> Vec<u8> {
    message(b'S', b"")
}

impl Raw {
    pub fn open(address: &str) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        Ok(Self(stream))
    }

    /// As the superuser.
    pub fn log_in(address: &str, database: &str) -> Result<Self> {
        let (mut raw, mut out) = (Self::open(address)?, BytesMut::new());
        let mut scram = ScramSha256::new(PASSWORD.as_bytes(), ChannelBinding::unsupported());
        frontend::startup_message([("user", "postgres"), ("database", database)], &mut out)?;
        raw.send(&out.split())?;
        raw.receive()?;
        frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), &mut out)?;
        raw.send(&out.split())?;
        scram.update(&raw.receive()?.1[4..])?;
        frontend::sasl_response(scram.message(), &mut out)?;
        raw.send(&out)?;
        raw.until(b"Z")?;
        Ok(raw)
    }

    pub fn send(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.0.write_all(bytes)?)
    }

    pub fn receive(&mut self) -> Result<(u8, Vec<u8>)> {
        let mut header = [0; 5];
        self.0.read_exact(&mut header)?;
        let mut body = vec![0; u32::from_be_bytes(header[1..].try_into()?) as usize - 4];
        self.0.read_exact(&mut body)?;
        Ok((header[0], body))
    }

    /// The messages up to one with any of these tags, as text. Errors and notices show only their SQLSTATE, and
    /// descriptions only their size.
    pub fn until(&mut self, tags: &[u8]) -> Result<Vec<String>> {
        let mut heard = Vec::new();
        loop {
            let (tag, body) = match self.receive() {
                Ok(message) => message,
                Err(error) => bail!("{error}, after {heard:?}"),
            };
            let shown = match tag {
                b'E' | b'N' => body
                    .split(|&byte| byte == 0)
                    .find_map(|field| field.strip_prefix(b"C"))
                    .unwrap_or_default(),
                b'T' => &body[..2],
                _ => &body,
            };
            heard.push(format!("{} {}", tag as char, shown.escape_ascii()).trim_end().to_owned());
            if tags.contains(&tag) {
                return Ok(heard);
            }
        }
    }

    pub fn ask(&mut self, messages: &[Vec<u8>]) -> Result<Vec<String>> {
        self.send(&messages.concat())?;
        self.until(b"Z")
    }

    pub fn is_closed(&mut self) -> bool {
        self.0
            .read(&mut [0])
            .map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |read| read == 0)
    }
}
