//! Calls to ingest's gRPC API, and to the metrics port.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use anyhow::{Context, Result};
use tailrace_proto::{Client, GetStatusRequest, ReplicaStatus, Token};
use tokio::{runtime::Builder, time::timeout};

use crate::PATIENCE;

pub fn call<T>(address: &str, token: &str, work: impl AsyncFnOnce(&mut Client) -> T) -> Result<T> {
    Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut client =
            tailrace_proto::client(address, Token::new(token).context("the token is malformed")?)?;
        timeout(PATIENCE, work(&mut client)).await.context("ingest did not answer")
    })
}

pub fn status(address: &str, token: &str) -> Result<ReplicaStatus> {
    Ok(call(address, token, async |client| client.get_status(GetStatusRequest {}).await)??.into_inner())
}

/// The status code and the body.
pub fn http_get(address: &str, path: &str) -> Result<(u16, String)> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("the response has no body")?;
    Ok((head.split(' ').nth(1).context("the response has no status")?.parse()?, body.to_owned()))
}

/// The sum of a metric over all its labels.
pub fn metric(address: &str, name: &str) -> Result<f64> {
    let (_, page) = http_get(address, "/metrics")?;
    let samples = page.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
    let values = samples.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
    values.reduce(|sum, value| sum + value).with_context(|| format!("there is no metric {name} in:\n{page}"))
}
