//! What serving a connection needs, in either version of HTTP.

use std::{sync::Arc, time::Duration};

use actix_http::Request;
use actix_service::boxed::RcService;
use actix_web::dev::ServiceResponse;
use tokio_util::sync::CancellationToken;

use crate::shares::Account;

/// For a request's head, and for the TLS handshake before it.
pub const HEAD_TIME: Duration = Duration::from_secs(5);
/// Longer than load balancers keep an idle connection: closing before they do causes their 502s.
pub const IDLE_TIME: Duration = Duration::from_secs(125);

pub struct ServerContext {
    pub app: RcService<Request, ServiceResponse, actix_web::Error>,
    pub draining: CancellationToken,
    /// Pays for the work on a connection that no channel has claimed.
    pub nobody: Arc<Account>,
}
