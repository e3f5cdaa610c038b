//! An app's route for access by callback, which answers as a test tells it to and keeps what it was asked.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};

use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::watch,
};

#[derive(Clone, Debug)]
pub struct Call {
    pub line: String,
    /// By names in lower case.
    pub headers: HashMap<String, String>,
    pub body: Value,
    pub time: Instant,
}

#[derive(Clone)]
pub struct App {
    pub port: u16,
    calls: Arc<Mutex<Vec<Call>>>,
    /// `None` holds calls until there is one.
    answer: watch::Sender<Option<String>>,
    /// Calls whose cookies start with one of these are never answered.
    unanswered: Arc<Mutex<Vec<&'static str>>>,
}

impl App {
    /// At first it takes everybody for ann, who may read everything.
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (calls, answer, unanswered) = Default::default();
        let app = Self { port: listener.local_addr().unwrap().port(), calls, answer, unanswered };
        app.grant(json!({"subject": "ann", "topics": [">"]}));
        let serving = app.clone();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(serving.clone().serve(socket));
            }
        });
        app
    }

    /// A channel's `access`, with the cookie `sid`. `fields` go into `callback`.
    pub fn access(&self, fields: &str) -> String {
        format!("access: {{callback: {{url: 'http://127.0.0.1:{}/authorize', cookies: [sid], {fields}}}}}\n", self.port)
    }

    pub fn grant(&self, body: Value) {
        self.answer("200 OK", &body.to_string());
    }

    /// `status` may go on with header lines.
    pub fn answer(&self, status: &str, body: &str) {
        self.answer.send_replace(Some(format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n{body}", body.len())));
    }

    pub fn hang(&self) {
        self.answer.send_replace(None);
    }

    pub fn hang_for(&self, cookies: &'static str) {
        self.unanswered.lock().unwrap().push(cookies);
    }

    pub fn calls(&self) -> Vec<Call> {
        self.calls.lock().unwrap().clone()
    }

    async fn serve(self, socket: TcpStream) -> Option<()> {
        let mut socket = BufReader::new(socket);
        loop {
            let mut lines = (&mut socket).lines();
            let (line, mut headers) = (lines.next_line().await.ok()??, HashMap::new());
            while let Some((name, value)) = lines.next_line().await.ok()??.split_once(": ") {
                headers.insert(name.to_lowercase(), value.to_owned());
            }
            let mut body = vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
            socket.read_exact(&mut body).await.ok()?;
            let body = serde_json::from_slice(&body).unwrap_or_default();
            let cookies = headers.get("cookie").cloned().unwrap_or_default();
            self.calls.lock().unwrap().push(Call { line, headers, body, time: Instant::now() });
            if self.unanswered.lock().unwrap().iter().any(|start| cookies.starts_with(start)) {
                return socket.read_u8().await.ok().map(drop);
            }
            let answer = self.answer.subscribe().wait_for(Option::is_some).await.ok()?.clone()?;
            socket.write_all(answer.as_bytes()).await.ok()?;
        }
    }
}
