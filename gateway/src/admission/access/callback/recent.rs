//! The answers that equal requests share: any while its call is under way, and a grant for a while after.
//!
//! A refusal isn't kept, since signing in may leave the cookie as it was.

use std::{collections::HashMap, sync::Arc};

use futures_util::future::{BoxFuture, Shared};

use super::call::{Key, Verdict};
use crate::shares::{Account, Held, Resource, Standing};

const LONGEST_MS: u64 = 10_000;
/// The memory that one channel's recent answers may take.
const MOST_BYTES: usize = 4 << 20;
const OVERHEAD: usize = 400;

pub type Answer = Shared<BoxFuture<'static, Verdict>>;

struct Kept {
    answer: Answer,
    began: u64,
    until: u64,
    /// Whose call it is.
    standing: Standing,
    /// `None` while its call is under way. Those have a bound of their own.
    memory: Option<Held>,
}

/// Times are milliseconds since 1970.
#[derive(Default)]
pub struct Recent {
    answers: HashMap<Key, Kept>,
}

impl Recent {
    /// One who is in doesn't join a stranger's call, which may never get its turn.
    pub fn find(&self, key: &Key, standing: Standing, not_before: u64, now: u64) -> Option<Answer> {
        let kept = self.answers.get(key).filter(|kept| not_before <= kept.began && now < kept.until)?;
        let is_behind = (standing, kept.standing) == (Standing::Known, Standing::Stranger) && kept.memory.is_none();
        (!is_behind).then(|| kept.answer.clone())
    }

    pub fn begin(&mut self, key: Key, standing: Standing, now: u64, answer: Answer) -> Answer {
        let kept = Kept { answer: answer.clone(), began: now, until: now + LONGEST_MS, standing, memory: None };
        self.answers.insert(key, kept);
        answer
    }

    pub fn settle(&mut self, key: &Key, call: (u64, Standing), verdict: &Verdict, account: &Arc<Account>) {
        let is_it = |kept: &&mut Kept| (kept.began, kept.standing) == call && kept.memory.is_none();
        let Some(kept) = self.answers.get_mut(key).filter(is_it) else { return };
        if let Verdict::Granted(grant) = verdict
            && account.used(Resource::Grants) < MOST_BYTES
            && let Ok(memory) = account.take(Resource::Grants, grant.weight() + OVERHEAD)
        {
            // Renewals begin at half of its life, and must never be given the grant that they hold.
            (kept.until, kept.memory) = (kept.until.min(kept.began + grant.life / 3), Some(memory));
        } else {
            self.answers.remove(key);
        }
    }

    pub fn tidy(&mut self, now: u64) {
        self.answers.retain(|_, kept| now < kept.until);
        self.answers.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::{super::answer::Grant, *};
    use crate::shares::Shares;

    /// How many of 100 grants are shared with an equal request.
    fn kept(recent: &mut Recent, account: &Arc<Account>) -> usize {
        let verdict = Verdict::Granted(Arc::new(Grant::read(br#"{"topics":["a"]}"#, 0, 0).expect("a grant")));
        let is_kept = |number: &u8| {
            let (key, answer) = ([*number; 32], std::future::ready(verdict.clone()).boxed().shared());
            drop(recent.begin(key, Standing::Stranger, 0, answer));
            recent.settle(&key, (0, Standing::Stranger), &verdict, account);
            recent.find(&key, Standing::Stranger, 0, 1).is_some()
        };
        (0..100).filter(is_kept).count()
    }

    #[test]
    fn one_namespaces_grants_leave_room_for_anothers_and_are_given_back() {
        let shares = Shares::new();
        shares.set_capacity(Resource::Grants, 60 * OVERHEAD);
        let ([shop, blog], [mut shops, mut blogs]) =
            (["shop", "blog"].map(|name| shares.open(name)), [(); 2].map(|()| Recent::default()));
        assert!((30..=50).contains(&kept(&mut shops, &shop)));
        assert!(kept(&mut blogs, &blog) > 0);
        shops.tidy(LONGEST_MS);
        assert_eq!(shop.used(Resource::Grants), 0);
    }
}
