//! Which of a channel's events a reader gets.

use tidegate_core::{channel::ChannelConfig, topic::Pattern};

use super::{event::Event, run::Part};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Filter {
    /// As asked for until access has been checked, and then exactly what may be delivered.
    pub topics: Box<[Pattern]>,
    /// Empty for all.
    pub names: Box<[Box<str>]>,
    /// It takes markers too, and only the events that stand between them.
    pub with_markers: bool,
}

impl Filter {
    pub fn wants(&self, event: &Event) -> bool {
        let is_named = || self.names.is_empty() || self.names.iter().any(|name| **name == *event.name);
        let is_of_its_kind = match event.part {
            Part::None => !self.with_markers && is_named(),
            Part::Event(_) => is_named(),
            Part::Marker(_) => self.with_markers,
        };
        is_of_its_kind && self.topics.iter().any(|pattern| pattern.matches(&event.topic))
    }

    /// Those of its topics that have members.
    pub fn rooms<'a>(&'a self, config: &'a ChannelConfig) -> impl Iterator<Item = &'a Pattern> {
        config.presence.iter().flat_map(|presence| self.topics.iter().filter(|topic| presence.covers(topic)))
    }
}
