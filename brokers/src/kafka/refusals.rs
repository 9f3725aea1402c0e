//! Which of the client's errors no waiting will mend.

use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, RDKafkaErrorCode};

/// A login that has worked is given up when it has been refused for this long.
const REFUSED_FOR: Duration = Duration::from_secs(20);
/// The client repeats a broker's refusal every 30 s, so after this long the refusals had ended.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(90);

#[derive(Default)]
pub(super) struct Refusals {
    has_worked: bool,
    /// The first and the last refused login since a broker last answered.
    logins: Option<(Instant, Instant)>,
}

impl Refusals {
    pub(super) fn note_answer(&mut self) {
        *self = Self { has_worked: true, logins: None };
    }

    /// `reason` is the client's words, since the error is a bare code.
    pub(super) fn is_lasting(&mut self, error: &KafkaError, reason: &str, now: Instant) -> bool {
        use RDKafkaErrorCode::*;
        match error.rdkafka_error_code() {
            _ if matches!(error, KafkaError::MessageConsumptionFatal(_)) => true,
            Some(TopicAuthorizationFailed | GroupAuthorizationFailed | AutoOffsetReset) => true,
            // The client would ask to join again for ever.
            Some(InconsistentGroupProtocol | InvalidSessionTimeout | InvalidGroupId) => true,
            // A batch that cannot be unpacked is fetched again for ever.
            Some(BadCompression | NotImplemented) => true,
            Some(Authentication) if is_refused_login(reason) => {
                let recent = self.logins.filter(|(_, last)| now - *last < FORGOTTEN_AFTER);
                let first = recent.map_or(now, |(first, _)| first);
                self.logins = Some((first, now));
                !self.has_worked || now - first >= REFUSED_FOR
            }
            Some(SSL) => reason.contains("certificate verify failed"),
            // Later on it may only be a broker that has restarted and knows no topics yet.
            Some(UnknownTopicOrPartition) => !self.has_worked,
            _ => false,
        }
    }
}

/// The same code stands for a connection that broke in mid-login, for a token that could not be had
/// this time, and for Amazon MSK's throttling of logins.
fn is_refused_login(reason: &str) -> bool {
    let refusals = ["SASL authentication error", "Unsupported SASL mechanism"];
    refusals.iter().any(|refusal| reason.contains(refusal)) && !reason.contains("Too many connects")
}

#[cfg(test)]
mod tests {
    use RDKafkaErrorCode::*;

    use super::*;

    const WRONG: &str = "SASL authentication error: Invalid username or password";

    #[test]
    fn only_what_cannot_pass_is_lasting() {
        let lasts = |code, reason| {
            let error = KafkaError::MessageConsumption(code);
            Refusals::default().is_lasting(&error, reason, Instant::now())
        };
        assert!(lasts(NotImplemented, "Decompression (codec 0x4) of message at 0 failed"));
        assert!(lasts(Authentication, WRONG));
        assert!(!lasts(Authentication, "SASL authentication error: [7c1]: Too many connects"));
        assert!(!lasts(Authentication, "SASL PLAIN mechanism handshake failed: Local: Timed out"));
        assert!(!lasts(Authentication, "Failed to acquire SASL OAUTHBEARER token: timed out"));
        assert!(!lasts(SSL, "SSL handshake failed: Connection reset by peer"));
    }

    #[test]
    fn a_login_that_has_worked_is_given_up_only_if_refusals_go_on() {
        let (mut refusals, start) = (Refusals::default(), Instant::now());
        let lasts_at = |refusals: &mut Refusals, seconds| {
            let error = KafkaError::MessageConsumption(Authentication);
            refusals.is_lasting(&error, WRONG, start + Duration::from_secs(seconds))
        };
        refusals.note_answer();
        assert!(!lasts_at(&mut refusals, 0) && !lasts_at(&mut refusals, 1));
        refusals.note_answer();
        assert!(!lasts_at(&mut refusals, 30) && !lasts_at(&mut refusals, 500));
        assert!(lasts_at(&mut refusals, 530));
    }
}
