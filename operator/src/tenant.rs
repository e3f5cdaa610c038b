//! Which namespace of a name a stream belongs to. A name can be used again, by another team; a UID can't.

use serde_json::Value;

use crate::problem::Problem;

/// The key of a stream's metadata that holds its namespace's UID.
pub(crate) const MARK: &str = "tidegate.dev/namespace-uid";

/// A channel's namespace.
#[derive(Clone, Debug)]
pub enum Tenant {
    /// There is no cluster.
    Files,
    /// The operator may not read it.
    Hidden,
    Known {
        uid: String,
        adopts: String,
    },
}

impl Tenant {
    pub(crate) fn uid(&self) -> Option<&str> {
        if let Self::Known { uid, .. } = self { Some(uid) } else { None }
    }

    /// Why the stream with this configuration isn't this namespace's to use. One with no mark is anybody's.
    pub(crate) fn objection(&self, namespace: &str, config: &Value) -> Option<Problem> {
        let (mark, namespace) = (config["metadata"][MARK].as_str()?, namespace.to_owned());
        match self {
            Self::Files => None,
            Self::Hidden => Some(Problem::NamespaceForbidden { namespace }),
            Self::Known { uid, adopts } => {
                let is_adopted = adopts.split(',').any(|earlier| [mark, "any"].contains(&earlier.trim()));
                let stream = config["name"].as_str().unwrap_or_default().to_owned();
                (uid != mark && !is_adopted).then(|| Problem::EarlierNamespace {
                    stream,
                    namespace,
                    uid: mark.to_owned(),
                })
            }
        }
    }
}
