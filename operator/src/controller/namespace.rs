//! Reads who a channel's namespace is.

use k8s_openapi::api::core::v1::Namespace;
use kube::{Api, Client, ResourceExt};
use tidegate_core::names::ChannelId;

use super::leader::Leader;
use crate::{problem::ADOPT, tenant::Tenant};

/// A resource stays in one namespace for life, so only a channel with a problem, which an annotation may have
/// mended, asks again.
pub async fn tenant(leader: &Leader, id: &ChannelId) -> kube::Result<Tenant> {
    let (known, is_sound) = {
        let record = leader.ledger.of(id);
        (record.namespace_uid.clone(), record.is_sound())
    };
    let known = known.map_or(Tenant::Hidden, |uid| Tenant::Known { uid, adopts: String::new() });
    if is_sound && known.uid().is_some() {
        return Ok(known);
    }
    let tenant = read(&leader.client, id.namespace()).await?.unwrap_or(known);
    leader.ledger.of(id).namespace_uid = tenant.uid().map(str::to_owned);
    Ok(tenant)
}

/// `None` if the operator may not.
pub async fn read(client: &Client, name: &str) -> kube::Result<Option<Tenant>> {
    match Api::<Namespace>::all(client.clone()).get_metadata(name).await {
        Ok(namespace) => Ok(Some(Tenant::Known {
            uid: namespace.uid().unwrap_or_default(),
            adopts: namespace.annotations().get(ADOPT).cloned().unwrap_or_default(),
        })),
        Err(kube::Error::Api(status)) if status.is_forbidden() => Ok(None),
        Err(error) => Err(error),
    }
}
