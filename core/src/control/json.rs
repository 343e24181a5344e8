//! The JSON in the page.
//!
//! It does not go through `serde_json`, because merely linking that lets integers be compared with its
//! values, which breaks type inference in the application's own code.

use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::str::FromStr;

/// The parser recurses into whatever it skips, so a forged page could otherwise overflow the stack.
const MAX_DEPTH: usize = 32;

pub(super) fn write(value: &impl Serialize) -> Vec<u8> {
    let mut json = vec![0; 4096];
    loop {
        match serde_json_core::to_slice(value, &mut json) {
            Ok(len) => return json[..len].into(),
            // The only error is that the buffer is full.
            Err(_) => json = vec![0; 4 * json.len()],
        }
    }
}

pub(super) fn read<T: DeserializeOwned>(json: &[u8]) -> Option<T> {
    let unescaped = &mut is_shallow(json).then(|| vec![0; json.len()])?;
    Some(serde_json_core::from_slice_escaped(json, unescaped).ok()?.0)
}

/// The parser skips an unknown number or word up to the next comma or closing bracket, quotes and all. So
/// anything else after one is refused, or the two would disagree on where the strings are.
fn is_shallow(json: &[u8]) -> bool {
    let (mut bytes, mut depth, mut is_in_word) = (json.iter(), 0usize, false);
    while let Some(&byte) = bytes.next() {
        match byte {
            b'"' | b'[' | b'{' if is_in_word => return false,
            b'"' => {
                while bytes.find(|byte| matches!(byte, b'"' | b'\\')) == Some(&b'\\') {
                    bytes.next();
                }
            }
            b'[' | b'{' if depth == MAX_DEPTH => return false,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => (depth, is_in_word) = (depth.saturating_sub(1), false),
            b',' => is_in_word = false,
            // A colon belongs after a key. Anywhere else it would begin a word.
            b':' if json[..json.len() - bytes.len() - 1].ends_with(b"\"") => {}
            b' ' | b'\t' | b'\r' | b'\n' => {}
            _ => is_in_word = true,
        }
    }
    true
}

/// The key of an object. The parser and the writer take only a `&str` for one.
#[derive(Eq, Ord, PartialEq, PartialOrd)]
pub(super) struct Key<T>(pub T);

impl<T: Display> Serialize for Key<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Key<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Text;
        impl de::Visitor<'_> for Text {
            type Value = String;
            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a key")
            }
            fn visit_str<E>(self, text: &str) -> Result<String, E> {
                Ok(text.into())
            }
        }
        deserializer.deserialize_str(Text)?.parse().map(Key).map_err(de::Error::custom)
    }
}

/// For `deserialize_with`.
pub(super) fn by_name<'de, D: Deserializer<'de>, V: Deserialize<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, V>, D::Error> {
    let map = BTreeMap::<Key<String>, V>::deserialize(deserializer)?;
    Ok(map.into_iter().map(|(Key(name), value)| (name, value)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::{JobStatus, PoolStatus};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    #[test]
    fn nesting_is_refused_before_it_can_overflow_the_stack() {
        let deep = "[".repeat(1 << 20);
        for start in ["", r#"1","b":"#, r#":","b":"#, r#"1:","b":"#, r#""\\","b":"#] {
            assert!(read::<PoolStatus>(format!(r#"{{"a":{start}{deep}"#).as_bytes()).is_none());
        }
        let named = format!(r#"{{"later":[{{"a":[1.5,null]}}],"name":"\"{deep}"}}"#);
        assert_eq!(read::<PoolStatus>(named.as_bytes()).unwrap().name.len(), deep.len() + 1);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_agrees_with_serde_json(name in "(?s).*", count: u64, hundredths: u32, kinds in 0..40usize) {
            let rate = f64::from(hundredths) / 100.0;
            let job = JobStatus { name: name.clone(), count, rate, ..JobStatus::default() };
            let (jobs, gauges) = (vec![job; kinds], [(name, count)].into());
            let pool = PoolStatus { jobs, gauges, ..PoolStatus::default() };
            let ours: PoolStatus = read(&serde_json::to_vec(&pool).unwrap()).unwrap();
            let theirs: PoolStatus = serde_json::from_slice(&write(&pool)).unwrap();
            prop_assert_eq!(format!("{ours:?}{theirs:?}"), format!("{pool:?}{pool:?}"));
        }
    }
}
