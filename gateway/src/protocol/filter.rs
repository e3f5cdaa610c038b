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
    /// For all runs of one topic.
    pub fn of_runs(topic: &str) -> Self {
        Self { topics: topic.parse().into_iter().collect(), names: [].into(), with_markers: true }
    }

    /// With markers it takes events of any name, since a selector must see them all.
    pub fn wants(&self, event: &Event) -> bool {
        let is_of_its_kind = match event.part {
            Part::None | Part::Event(_) if !self.with_markers => self.has_name_of(event),
            Part::None => false,
            Part::Event(_) | Part::Marker(_) => self.with_markers,
        };
        is_of_its_kind && self.topics.iter().any(|pattern| pattern.matches(&event.topic))
    }

    pub fn has_name_of(&self, event: &Event) -> bool {
        self.names.is_empty() || self.names.iter().any(|name| **name == *event.name)
    }

    /// Those of its topics that have members.
    pub fn rooms<'a>(&'a self, config: &'a ChannelConfig) -> impl Iterator<Item = &'a Pattern> {
        config.presence.iter().flat_map(|presence| self.topics.iter().filter(|topic| presence.covers(topic)))
    }
}
