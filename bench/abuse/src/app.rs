//! The hostile namespace's app: a callback that knows its users' cookies, and a key set.

use std::{net, thread, time::Duration};

use anyhow::Result;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    runtime,
    sync::oneshot,
    time::sleep,
};

pub const COOKIE: &str = "session";
/// A real session's cookie begins with this.
pub const USER: &str = "user-";
pub const KEYS: &str = "/keys";
/// Of the largest RSA key that a gateway takes.
pub const KEY_BYTES: usize = 1024;
const DELAY: Duration = Duration::from_millis(50);

/// It stops when it is dropped.
pub struct App {
    pub port: u16,
    _stop: oneshot::Sender<()>,
}

impl App {
    pub fn start() -> Result<Self> {
        let listener = net::TcpListener::bind("127.0.0.1:0")?;
        listener.set_nonblocking(true)?;
        let (port, (stop, stopped)) = (listener.local_addr()?.port(), oneshot::channel());
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        thread::spawn(move || {
            runtime.spawn(async {
                let listener = TcpListener::from_std(listener)?;
                while let Ok((socket, _)) = listener.accept().await {
                    tokio::spawn(serve(socket));
                }
                anyhow::Ok(())
            });
            runtime.block_on(stopped)
        });
        Ok(Self { port, _stop: stop })
    }
}

async fn serve(socket: TcpStream) -> Option<()> {
    let mut socket = BufReader::new(socket);
    loop {
        let mut lines = (&mut socket).lines();
        let (request, mut length, mut session) = (lines.next_line().await.ok()??, 0, String::new());
        while let Some((name, value)) = lines.next_line().await.ok()??.split_once(": ") {
            match name.to_ascii_lowercase().as_str() {
                "content-length" => length = value.parse().ok()?,
                "cookie" => session = value.split_once('=')?.1.to_owned(),
                _ => {}
            }
        }
        tokio::io::copy(&mut (&mut socket).take(length), &mut tokio::io::sink()).await.ok()?;
        sleep(DELAY).await;
        let (status, body) = if request.contains(KEYS) {
            ("200 OK", key_set().to_string())
        } else if session.starts_with(USER) {
            ("200 OK", json!({"subject": session, "topics": [">"], "expiresIn": "2s"}).to_string())
        } else {
            ("401 Unauthorized", String::new())
        };
        let head = format!("HTTP/1.1 {status}\r\ncontent-type: application/json\r\ncontent-length: {}", body.len());
        socket.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.ok()?;
    }
}

/// Any odd number costs as much to verify with as a real modulus does.
fn key_set() -> Value {
    let key = |id| {
        let mut modulus = [0; KEY_BYTES];
        fastrand::Rng::with_seed(id).fill(&mut modulus);
        modulus[0] |= 0x80;
        modulus[KEY_BYTES - 1] |= 1;
        json!({"kty": "RSA", "kid": id.to_string(), "n": BASE64_URL_SAFE_NO_PAD.encode(modulus), "e": "AQAB"})
    };
    json!({"keys": Vec::from_iter((0..64).map(key))})
}
