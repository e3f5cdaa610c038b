//! Transient events as they travel between gateways. Gateways of later releases must read this form. No I/O.
//!
//! A message is records, one after another. A record is its length and then its fields, each after its own length. A
//! length is four bytes, big-endian. A reader ignores any fields past those that it knows.

const LENGTH: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record<'a> {
    /// `namespace/name`.
    pub channel: &'a str,
    /// When a gateway took it, in microseconds since 1970.
    pub time: u64,
    pub topic: &'a str,
    pub name: Option<&'a str>,
    /// The subscriber who published it.
    pub by: Option<&'a str>,
    pub data: &'a [u8],
}

impl<'a> Record<'a> {
    /// The bytes that [`write`](Self::write) adds.
    pub fn size(&self) -> usize {
        LENGTH + self.fields(&[0; 8]).iter().map(|field| LENGTH + field.len()).sum::<usize>()
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(((self.size() - LENGTH) as u32).to_be_bytes());
        for field in self.fields(&self.time.to_be_bytes()) {
            out.extend((field.len() as u32).to_be_bytes());
            out.extend_from_slice(field);
        }
    }

    fn fields<'b>(&'b self, time: &'b [u8]) -> [&'b [u8]; 6] {
        let [name, by] = [self.name, self.by].map(|text| text.unwrap_or_default().as_bytes());
        [self.channel.as_bytes(), time, self.topic.as_bytes(), name, by, self.data]
    }

    fn read(mut record: &'a [u8]) -> Option<Self> {
        let [channel, time, topic, name, by, data] = std::array::from_fn(|_| take(&mut record));
        let [channel, topic, name, by] = [channel, topic, name, by].map(|field| str::from_utf8(field?).ok());
        let [name, by] = [name?, by?].map(|text| (!text.is_empty()).then_some(text));
        Some(Self {
            channel: channel?,
            time: u64::from_be_bytes(time?.try_into().ok()?),
            topic: topic?,
            name,
            by,
            data: data?,
        })
    }
}

/// Passes over what it can't read.
pub fn read_all(mut message: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || take(&mut message)).filter_map(Record::read)
}

fn take<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (field, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    *bytes = rest;
    Some(field)
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    const RECORD: Record<'_> = Record { channel: "a/b", time: 7, topic: "t", name: None, by: Some("ann"), data: b"hi" };

    #[test]
    fn a_record_keeps_its_form_and_may_gain_fields() {
        let form = b"\0\0\0\x29\0\0\0\x03a/b\0\0\0\x08\0\0\0\0\0\0\0\x07\0\0\0\x01t\0\0\0\0\0\0\0\x03ann\0\0\0\x02hi";
        let mut written = Vec::new();
        RECORD.write(&mut written);
        assert_eq!((&*written, RECORD.size()), (&form[..], form.len()));
        let later = [b"\0\0\0\x2e", &form[4..], b"\0\0\0\x01x", form].concat();
        assert_eq!(Vec::from_iter(read_all(&later)), [RECORD; 2]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_damaged_record_costs_none_before_it(data: Vec<u8>, damage in prop::collection::vec(0..9u8, 0..60)) {
            let (record, mut message) = (Record { data: &data, ..RECORD }, Vec::new());
            record.write(&mut message);
            message.extend(damage);
            prop_assert_eq!(Vec::from_iter(read_all(&message))[0], record);
        }
    }
}
