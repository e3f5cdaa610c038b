//! A channel's JetStream stream: making its own one right, and vetting a source.

mod plan;

use k8s_openapi::jiff::Timestamp;
use serde::de::IgnoredAny;
use serde_json::Value;
use tidegate_core::{
    names::ChannelId,
    nats::{Error, Nats},
};
use tidegate_crds::Source;
use tracing::{info, warn};

pub(crate) use self::plan::Plan;
use crate::{
    problem::Problem,
    quota::{Admission, RETAINED},
    tenant::Tenant,
};

pub(crate) enum Health {
    Sound,
    /// The channel can go on being served.
    Flawed(Problem),
    Unusable(Problem),
}

/// The stream's configuration, and the server's time.
async fn config_and_time(nats: &Nats, stream: &str) -> Result<Option<(Value, Value)>, Error> {
    match nats.api::<Value>(&format!("STREAM.INFO.{stream}"), Value::Null).await {
        Ok(mut info) => Ok(Some((info["config"].take(), info["ts"].take()))),
        Err(Error::Refused { code: Error::STREAM_NOT_FOUND, .. }) => Ok(None),
        Err(error) => Err(error),
    }
}

async fn config(nats: &Nats, stream: &str) -> Result<Option<Value>, Error> {
    Ok(config_and_time(nats, stream).await?.map(|(config, _)| config))
}

/// Creates the stream or updates it. It is never replaced, since that would lose its events.
pub(crate) async fn ensure(nats: &Nats, admission: &Admission<'_>, plan: &mut Plan) -> Result<Health, Error> {
    let Some((found, now)) = config_and_time(nats, &plan.name).await? else {
        return Ok(send(nats, admission, plan, None).await?.map_or(Health::Sound, Health::Unusable));
    };
    if !plan::is_owned_by(&found, &plan.channel) {
        let foreign = Problem::ForeignStream { stream: plan.name.clone(), channel: plan.channel.clone() };
        return Ok(Health::Unusable(foreign));
    }
    if let Some(objection) = plan.tenant.objection(plan.channel.namespace(), &found) {
        return Ok(Health::Unusable(objection));
    }
    let refused = send(nats, admission, plan, Some((&found, &now))).await?;
    Ok(refused.or_else(|| plan.lasting_problem(&found)).map_or(Health::Sound, Health::Flawed))
}

/// Creates the stream, or updates the one that was found at the server's time if it differs from the plan.
async fn send(
    nats: &Nats,
    admission: &Admission<'_>,
    plan: &mut Plan,
    found: Option<(&Value, &Value)>,
) -> Result<Option<Problem>, Error> {
    let (verb, done) = if found.is_some() { ("UPDATE", "updated") } else { ("CREATE", "created") };
    while let Some(config) = found.map_or_else(|| Some(plan.fresh()), |(found, now)| plan.update(found, now)) {
        let claim = match admission.of_stream(found.map(|(found, _)| found), &config).await? {
            Ok(claim) => claim,
            Err(_) if plan.cramp() => continue,
            Err(problem) => return Ok(Some(problem)),
        };
        match nats.api::<IgnoredAny>(&format!("STREAM.{verb}.{}", plan.name), config).await {
            Ok(_) => {
                info!(channel = %plan.channel, stream = plan.name, "{done} the stream");
                claim.settle();
                break;
            }
            Err(error) if plan.give_way(&error) => {}
            Err(error) => return plan.explain(&error).map(Some).ok_or(error),
        }
    }
    Ok(None)
}

/// Deletes the channel's own stream. One that merely has its name is left alone.
pub(crate) async fn delete(nats: &Nats, channel: &ChannelId, tenant: &Tenant) -> Result<(), Error> {
    let stream = nats.prefix().stream(channel);
    let Some(found) = config(nats, &stream).await?.filter(|found| plan::is_owned_by(found, channel)) else {
        return Ok(());
    };
    match tenant.objection(channel.namespace(), &found) {
        Some(objection) => warn!(%channel, stream, reason = objection.reason(), "keeping a deleted channel's stream"),
        None => {
            nats.api::<IgnoredAny>(&format!("STREAM.DELETE.{stream}"), Value::Null).await?;
            info!(%channel, stream, "deleted the stream");
        }
    }
    Ok(())
}

/// Notes on the channel's own stream that it has no channel any more. A repeat changes nothing, and so wakes nobody.
pub(crate) async fn retain(nats: &Nats, channel: &ChannelId, tenant: &Tenant, since: Timestamp) -> Result<(), Error> {
    let stream = nats.prefix().stream(channel);
    let is_ours =
        |found: &Value| plan::is_owned_by(found, channel) && tenant.objection(channel.namespace(), found).is_none();
    let Some(mut found) = config(nats, &stream).await?.filter(is_ours) else { return Ok(()) };
    let since = Value::from(since.to_string());
    if std::mem::replace(&mut found["metadata"][RETAINED], since.clone()) == since {
        return Ok(());
    }
    nats.api::<IgnoredAny>(&format!("STREAM.UPDATE.{stream}"), found).await.map(drop)
}

pub(crate) async fn vet_source(nats: &Nats, source: &Source) -> Result<Health, Error> {
    let stream = source.stream.to_string();
    let Some(found) = config(nats, &stream).await? else {
        return Ok(Health::Flawed(Problem::SourceMissing { stream }));
    };
    let fault = source_fault(&found, &source.subject_prefix);
    Ok(fault.map_or(Health::Sound, |fault| Health::Unusable(Problem::SourceUnusable { stream, fault })))
}

fn source_fault(config: &Value, prefix: &str) -> Option<String> {
    if config["retention"] != "limits" {
        return Some(format!(
            "under {} retention, reading removes events; use a stream with limits",
            config["retention"]
        ));
    }
    let subjects: Vec<_> = config["subjects"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
    let has_other_subjects = ["mirror", "sources", "subject_transform"].iter().any(|field| !config[field].is_null());
    let fits = has_other_subjects || subjects.iter().any(|subject| reaches_under(subject, prefix));
    (!fits).then(|| {
        format!("none of its subjects ({}) is under {prefix}; correct source.subjectPrefix", subjects.join(", "))
    })
}

/// Whether `pattern` matches some subject that goes on after `prefix`.
fn reaches_under(pattern: &str, prefix: &str) -> bool {
    let mut tokens = pattern.split('.');
    for wanted in prefix.split('.') {
        match tokens.next() {
            Some(">") => return true,
            Some(token) if token == "*" || token == wanted => {}
            _ => return false,
        }
    }
    tokens.next().is_some()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_source_needs_subjects_under_its_prefix_and_must_survive_being_read() {
        for (subject, fits) in
            [("orders.>", true), ("*.eu.*", true), ("orders.eu.x", true), ("orders.eu", false), ("orders.us.>", false)]
        {
            let config = json!({"retention": "limits", "subjects": [subject]});
            assert_eq!(source_fault(&config, "orders.eu").is_none(), fits, "{subject}");
        }
        assert_eq!(source_fault(&json!({"retention": "limits", "mirror": {"name": "A"}}), "orders"), None);
        assert!(source_fault(&json!({"retention": "workqueue", "subjects": ["orders.>"]}), "orders").is_some());
    }
}
