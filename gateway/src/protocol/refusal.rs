//! Why a request isn't served.

use std::time::Duration;

use actix_web::http::StatusCode;
use serde_json::{Map, Value, json};

/// Why a client is told to come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reconnect {
    Draining,
    Overloaded,
    RateLimited,
    Unavailable,
    Maintenance,
    TokenExpired,
    AccessChanged,
    MaxAge,
}

impl Reconnect {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Draining => "draining",
            Self::Overloaded => "overloaded",
            Self::RateLimited => "rate-limited",
            Self::Unavailable => "unavailable",
            Self::Maintenance => "maintenance",
            Self::TokenExpired => "token-expired",
            Self::AccessChanged => "access-changed",
            Self::MaxAge => "max-age",
        }
    }

    pub fn because(self, detail: impl ToString) -> Refusal {
        Kind::Passing(self).because(detail)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    BadRequest,
    Unauthorized,
    Forbidden,
    NotFound,
    /// With the methods that are allowed.
    WrongMethod(&'static str),
    Timeout,
    Conflict,
    TooLarge,
    HeadTooLarge,
    /// The same request may succeed later.
    Passing(Reconnect),
}

#[derive(Clone, Debug)]
pub struct Refusal {
    pub kind: Kind,
    /// Names the cause, and never repeats a token.
    pub detail: String,
    /// How long to stay away beyond the channel's `retry`.
    pub wait: Duration,
    /// Further members of its JSON.
    pub members: Option<Box<Map<String, Value>>>,
}

impl Refusal {
    /// As `application/problem+json`.
    pub fn problem(&self) -> String {
        let (status, reason) = (self.kind.status(), self.kind.reason());
        let title = status.canonical_reason();
        let mut problem = json!({"title": title, "status": status.as_u16(), "detail": self.detail, "reason": reason});
        self.members.iter().flat_map(|members| members.iter()).for_each(|(name, value)| problem[name] = value.clone());
        format!("{problem}\n")
    }

    /// Adds the members of a JSON object.
    pub fn with(mut self, members: Value) -> Self {
        if let Value::Object(members) = members {
            self.members.get_or_insert_default().extend(members);
        }
        self
    }
}

impl Kind {
    pub fn because(self, detail: impl ToString) -> Refusal {
        Refusal { kind: self, detail: detail.to_string(), wait: Duration::ZERO, members: None }
    }

    pub fn status(self) -> StatusCode {
        match self {
            Self::BadRequest => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::WrongMethod(_) => StatusCode::METHOD_NOT_ALLOWED,
            Self::Conflict => StatusCode::CONFLICT,
            Self::Timeout => StatusCode::REQUEST_TIMEOUT,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::HeadTooLarge => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::Passing(Reconnect::RateLimited) => StatusCode::TOO_MANY_REQUESTS,
            Self::Passing(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::BadRequest | Self::WrongMethod(_) => "bad-request",
            Self::Unauthorized => "unauthorized",
            Self::Forbidden => "forbidden",
            Self::NotFound => "not-found",
            Self::Conflict => "conflict",
            Self::Timeout => "timeout",
            Self::TooLarge | Self::HeadTooLarge => "too-large",
            Self::Passing(why) => why.reason(),
        }
    }
}
