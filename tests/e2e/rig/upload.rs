//! An upload of a run, whose body a test writes piece by piece.

use std::io;

use bytes::Bytes;
use reqwest::{Body, RequestBuilder, Response};
use serde_json::Value;
use tokio::{sync::mpsc, task::JoinHandle};

use super::{Gateway, gateway::json, site::PATH, within};

/// The smallest spec with runs.
pub const RUNS: &str = "access: {anonymous: true}\nruns: {}";

pub struct Upload {
    pieces: mpsc::UnboundedSender<io::Result<Bytes>>,
    answer: JoinHandle<reqwest::Result<Response>>,
}

impl Upload {
    /// Each line is an event.
    pub fn start(gateway: &Gateway, topic: &str) -> Self {
        Self::by(gateway.post(&format!("{PATH}/runs?topic={topic}")))
    }

    pub fn by(request: RequestBuilder) -> Self {
        let (pieces, mut queue) = mpsc::unbounded_channel();
        let body = Body::wrap_stream(futures_util::stream::poll_fn(move |cx| queue.poll_recv(cx)));
        Self { pieces, answer: tokio::spawn(request.body(body).send()) }
    }

    /// It is dropped if the upload has been answered.
    pub fn send(&self, piece: impl Into<Bytes>) {
        drop(self.pieces.send(Ok(piece.into())));
    }

    /// Breaks the connection, or the HTTP/2 stream.
    pub fn cut(self) {
        self.pieces.send(Err(io::ErrorKind::BrokenPipe.into())).unwrap();
    }

    /// Ends the body, and gives the answer, if there is one.
    pub async fn try_finish(self) -> Option<Response> {
        drop(self.pieces);
        within("the upload's answer", self.answer).await.unwrap().ok()
    }

    pub async fn finish(self) -> Value {
        json(self.try_finish().await.unwrap(), 201).await
    }

    /// Expects an answer while the body is still open.
    pub async fn answer(self, status: u16) -> Value {
        json(within("the upload's refusal", self.answer).await.unwrap().unwrap(), status).await
    }

    /// The same, and gives its `detail`.
    pub async fn refusal(self, status: u16) -> String {
        self.answer(status).await["detail"].as_str().unwrap().to_owned()
    }
}
