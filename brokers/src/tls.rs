//! The crypto provider for the connections that a source opens itself.

/// rustls panics if a program contains two providers and has installed neither. This installs ring,
/// unless the program has chosen already.
pub(crate) fn ensure_provider() {
    #[cfg(any(feature = "amqp-tls", feature = "nats", feature = "redis-tls"))]
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, but `nats` has always had it"
    )]
    rustls::crypto::ring::default_provider().install_default().ok();
}
