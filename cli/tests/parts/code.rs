use std::time::Duration;

use pushpace::Target;
use pushpace_cli::commands::plan::{code::builder, trial::Policy};

/// Compiles and runs the code, and gives its text.
macro_rules! compiled {
    ($tx:ident, $rx:ident: $($code:tt)*) => {{
        $($code)*
        $tx.try_send(7_u8)?;
        assert!($rx.try_recv().is_some());
        stringify!($($code)*)
    }};
}

fn assert_same(written: String, compiled: &str) {
    let bare = |text: &str| text.split_whitespace().collect::<String>();
    assert_eq!(bare(&written), bare(compiled));
}

#[test]
#[rustfmt::skip]
fn the_code_for_every_policy_compiles_and_builds() -> anyhow::Result<()> {
    let after = |nanos| Target::new(Duration::from_nanos(nanos));
    assert_same(builder(8, 40, Policy::Pace, after(250_000_000)), compiled! { tx, rx:
        use std::time::Duration;
        use pushpace::{Buffer, policy::Pace};
        let (tx, rx) = Buffer::builder("work").workers(8).capacity(40)
            .policy(Pace::new().target(Duration::from_millis(250))).build()?;
    });
    assert_same(builder(1, 1, Policy::Shed, after(2_000_000_000).at_quantile(0.9)), compiled! { tx, rx:
        use std::time::Duration;
        use pushpace::{Buffer, Target, policy::Shed};
        let (tx, rx) = Buffer::builder("work").workers(1).capacity(1)
            .policy(Shed::new(Target::new(Duration::from_secs(2)).at_quantile(0.9))).build()?;
    });
    assert_same(builder(2, 3, Policy::Block, after(1_500_000)), compiled! { tx, rx:
        use std::time::Duration;
        use pushpace::{Buffer, policy::Block};
        let (tx, rx) = Buffer::builder("work").workers(2).capacity(3)
            .policy(Block::new()).target(Duration::from_micros(1500)).build()?;
    });
    assert_same(builder(2, 3, Policy::Reject, after(1_001)), compiled! { tx, rx:
        use std::time::Duration;
        use pushpace::{Buffer, policy::Reject};
        let (tx, rx) = Buffer::builder("work").workers(2).capacity(3)
            .policy(Reject::new()).target(Duration::from_nanos(1001)).build()?;
    });
    Ok(())
}
