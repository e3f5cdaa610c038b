//! Lets a request finish with what it has got, although its client has gone. The HTTP servers would drop it at once.

use std::time::Duration;

use actix_web::{HttpMessage, HttpRequest, HttpResponse};
use futures_util::future::LocalBoxFuture;
use tokio::{task::spawn_local, time::timeout};

/// It holds no connection by then, so nothing else would end a request that waits.
const GRACE: Duration = Duration::from_secs(5);

/// Among a request's extensions once its client has gone.
struct Abandoned;

struct Handling {
    request: HttpRequest,
    /// `None` once it has answered.
    answer: Option<LocalBoxFuture<'static, HttpResponse>>,
}

pub async fn outlive_client(request: HttpRequest, answer: LocalBoxFuture<'static, HttpResponse>) -> HttpResponse {
    let mut handling = Handling { request, answer: None };
    let response = handling.answer.insert(answer).await;
    handling.answer = None;
    response
}

pub fn is_abandoned(request: &HttpRequest) -> bool {
    request.extensions().contains::<Abandoned>()
}

impl Drop for Handling {
    fn drop(&mut self) {
        if let Some(answer) = self.answer.take().filter(|_| !std::thread::panicking()) {
            self.request.extensions_mut().insert(Abandoned);
            spawn_local(timeout(GRACE, answer));
        }
    }
}
