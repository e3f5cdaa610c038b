//! Requests that the gateway itself makes: to identity providers, and to apps. None follows a redirect.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use reqwest::{
    Client, RequestBuilder, Response,
    dns::{Addrs, Name, Resolve, Resolving},
    redirect::Policy,
};
use tokio::{net::lookup_host, sync::OnceCell};

use crate::shares::{Account, Resource};

/// Shorter than any usual server keeps a connection, so that none is used just as it is closed.
const IDLE: Duration = Duration::from_secs(1);
const ADDRESS_LIFE: Duration = Duration::from_secs(2);

type Lookup = Shared<BoxFuture<'static, Result<Vec<SocketAddr>, String>>>;

tokio::task_local! {
    /// Whose request is being sent. The client's resolver is told nothing but a name.
    static SENDER: Arc<Account>;
}

/// A lookup blocks a thread, so connections to one host share theirs, and it counts against whoever began it.
#[derive(Default)]
struct Resolver(Mutex<HashMap<String, (Instant, Lookup)>>);

impl Resolver {
    fn look_up(&self, host: &str) -> Result<Lookup, String> {
        let mut lookups = self.0.lock();
        lookups.retain(|_, (began, lookup)| lookup.peek().is_none() || began.elapsed() < ADDRESS_LIFE);
        if let Some((_, lookup)) = lookups.get(host) {
            return Ok(lookup.clone());
        }
        // It doesn't wait for a thread, since another namespace may come to need the same host meanwhile.
        let thread = SENDER.try_with(|account| account.take(Resource::Lookups, 1)).ok().transpose();
        let (thread, name) = (thread.map_err(|refusal| refusal.detail)?, host.to_owned());
        let found = async move {
            let _thread = thread;
            lookup_host((name, 0)).await.map(Vec::from_iter).map_err(|error| error.to_string())
        };
        let lookup = found.boxed().shared();
        // So that it ends even if nobody waits for it any more.
        tokio::spawn(lookup.clone());
        lookups.insert(host.to_owned(), (Instant::now(), lookup.clone()));
        Ok(lookup)
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let lookup = self.look_up(name.as_str());
        Box::pin(async move { Ok(Box::new(lookup?.await?.into_iter()) as Addrs) })
    }
}

pub async fn send(request: RequestBuilder, account: &Arc<Account>) -> Result<Response, String> {
    SENDER.scope(account.clone(), async { request.send().await }).await.map_err(describe)
}

pub fn is_https(url: &str) -> bool {
    url.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:"))
}

/// Made once and off the workers, since that reads the system's certificates. Plain HTTP goes only to loopback and to
/// Services, which need neither those nor a proxy.
pub async fn client_for(url: &str) -> Result<&'static Client, String> {
    static CLIENTS: [OnceCell<Client>; 2] = [OnceCell::const_new(), OnceCell::const_new()];
    let make = async || {
        let builder = Client::builder().redirect(Policy::none()).pool_idle_timeout(IDLE);
        let builder = builder.dns_resolver(Arc::new(Resolver::default()));
        let builder = builder.user_agent(concat!("tidegate/", env!("CARGO_PKG_VERSION")));
        let builder = if is_https(url) { builder } else { builder.no_proxy().tls_certs_only([]) };
        tokio::task::spawn_blocking(|| builder.build()).await.map_err(|error| error.to_string())?.map_err(describe)
    };
    CLIENTS[usize::from(is_https(url))].get_or_try_init(make).await
}

pub fn unwanted_status(answer: &Response) -> String {
    let remark = if answer.status().is_redirection() { ", and redirects aren't followed" } else { "" };
    format!("the server answered {}{remark}", answer.status())
}

pub async fn body(mut answer: Response, most_kib: usize) -> Result<Vec<u8>, String> {
    let mut document = Vec::new();
    while let Some(piece) = answer.chunk().await.map_err(describe)? {
        document.extend_from_slice(&piece);
        if document.len() > most_kib * 1024 {
            return Err(format!("the document is larger than the limit of {most_kib} KiB"));
        }
    }
    Ok(document)
}

/// Without the URL, which may hold a key.
fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shares::Shares;

    #[tokio::test]
    async fn a_namespace_that_has_its_share_of_lookups_begins_no_more_and_another_does() {
        let shares = Shares::new();
        let (slow, other) = (shares.open("slow"), shares.open("other"));
        let _under_way: Vec<_> = std::iter::from_fn(|| slow.take(Resource::Lookups, 1).ok()).collect();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://localhost:{}/", listener.local_addr().unwrap().port());
        let client = client_for(&url).await.unwrap();
        let error = send(client.get(&url).timeout(Duration::from_secs(5)), &slow).await.unwrap_err();
        assert!(error.contains("the namespace slow has its share of DNS lookups"), "{error}");
        tokio::select! {
            answer = send(client.get(&url), &other) => panic!("{answer:?}"),
            _ = listener.accept() => {}
        }
    }
}
