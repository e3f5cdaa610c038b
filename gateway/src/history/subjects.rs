//! Turns topics into the filters that JetStream is asked for. No I/O.

use tidegate_core::topic::{Pattern, Topic};

/// How many bytes of topics are compared to find those that another covers.
const COMPARED: usize = 64 * 1024;

/// The subjects of these topics, less those that a wildcard among them covers.
///
/// To keep a covered one only costs a read. So in a long list only the shortest wildcards are tried, which cover most.
pub fn filters(subject_prefix: &str, topics: &[Pattern]) -> Vec<String> {
    let bytes: usize = topics.iter().map(|topic| topic.as_str().len()).sum();
    let mut wildcards: Vec<_> = topics.iter().filter(|topic| !topic.is_literal()).collect();
    wildcards.sort_by_key(|wildcard| (wildcard.as_str().len(), !wildcard.as_str().ends_with('>')));
    wildcards.truncate((COMPARED / bytes.max(1)).max(1));
    let needed = topics.iter().filter(|topic| !wildcards.iter().any(|other| other != topic && other.covers(topic)));
    // A `source` stream may hold events on the bare prefix, which have the topic `default` too.
    let default = Topic::default();
    let bare = topics.iter().any(|pattern| pattern.matches(default.as_str()));
    needed.map(|topic| format!("{subject_prefix}.{topic}")).chain(bare.then(|| subject_prefix.to_owned())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filters_of(topics: impl IntoIterator<Item = String>) -> Vec<String> {
        filters("p", &topics.into_iter().map(|topic| topic.parse().unwrap()).collect::<Vec<_>>())
    }

    #[test]
    fn a_covered_topic_gets_no_filter_and_a_long_list_is_compared_with_its_shortest_wildcard_alone() {
        assert_eq!(filters_of(["a.*", "a.b", "a.>", "c.d", "*.d.e"].map(String::from)), ["p.a.>", "p.c.d", "p.*.d.e"]);
        assert_eq!(filters_of(["*", ">", "a"].map(String::from)), ["p.>", "p"]);
        let long = |stem: &'static str| (0..127).map(move |number| format!("{stem}.{number:0250}"));
        let filters = filters_of(long("a").chain(long("bb")).chain(["bb.>", "a.>"].map(String::from)));
        assert_eq!(filters, Vec::from_iter(long("p.bb").chain(["p.bb.>", "p.a.>"].map(String::from))));
    }
}
