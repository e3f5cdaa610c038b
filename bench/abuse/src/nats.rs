//! Publishing straight to NATS, by hand, since a client library sends nothing malformed.

use std::{io::Write, net::SocketAddr, time::Duration};

use anyhow::{Context, Result, ensure};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::timeout,
};

const PATIENCE: Duration = Duration::from_secs(30);

pub struct Publisher {
    socket: BufReader<TcpStream>,
    inbox: String,
}

impl Publisher {
    pub async fn connect(address: SocketAddr) -> Result<Self> {
        let (socket, inbox) = (TcpStream::connect(address).await?, format!("_INBOX.{}", fastrand::u64(..)));
        socket.set_nodelay(true)?;
        let greeting = format!("CONNECT {{\"headers\":true,\"verbose\":false}}\r\nSUB {inbox} 1\r\n");
        let mut publisher = Self { socket: BufReader::new(socket), inbox };
        publisher.socket.write_all(greeting.as_bytes()).await?;
        Ok(publisher)
    }

    /// Publishes `data` on each subject, and waits until the last is stored.
    pub async fn store(&mut self, subjects: impl Iterator<Item = String>, data: &[u8]) -> Result<()> {
        let (mut subjects, mut text) = (subjects.peekable(), Vec::new());
        while let Some(subject) = subjects.next() {
            let reply = if subjects.peek().is_none() { self.inbox.as_str() } else { "" };
            Write::write_fmt(&mut text, format_args!("PUB {subject} {reply} {}\r\n", data.len()))?;
            text.extend_from_slice(data);
            text.extend_from_slice(b"\r\n");
        }
        self.exchange(&text).await
    }

    /// Stores an event with a header line that has no colon.
    pub async fn store_malformed(&mut self, subject: &str) -> Result<()> {
        let text = format!("HPUB {subject} {} 22 23\r\nNATS/1.0\r\nno colon\r\n\r\nx\r\n", self.inbox);
        self.exchange(text.as_bytes()).await
    }

    async fn exchange(&mut self, text: &[u8]) -> Result<()> {
        let exchange = async {
            self.socket.write_all(text).await?;
            loop {
                let mut line = String::new();
                ensure!(self.socket.read_line(&mut line).await? > 0, "NATS has closed the connection");
                ensure!(!line.starts_with("-ERR") && !line.starts_with("{\"error\""), "NATS answered {line}");
                if line.starts_with("PING") {
                    self.socket.write_all(b"PONG\r\n").await?;
                } else if line.starts_with('{') {
                    return Ok(());
                }
            }
        };
        timeout(PATIENCE, exchange).await.context("NATS has acknowledged nothing")?
    }
}
