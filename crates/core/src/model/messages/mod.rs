//! All that payoutd tells people and programs: why something waits, what is amiss, what happened.
//!
//! A reason is a type whose `Display` is its text. Its kind is the stable word that programs see, and
//! knows whether it needs a person and which commands help. `status`, the page, the metrics, the
//! OpenAPI document and the tests of the alert rules all go by the kinds.

mod event;
mod obstacles;
mod problem;
mod stall;
mod wait_kind;
mod warning;

pub use event::EventKind;
pub use obstacles::{Dissolved, Halt, NoRate, NotBumped, NotSwept, Wait};
pub use problem::ProblemKind;
pub use stall::{Control, Declined, LateRemedy, Stall};
pub use wait_kind::WaitKind;
pub use warning::{Notice, Warning, WarningKind};

/// Lists an enum's words in the OpenAPI document, under this name.
macro_rules! schema_of_words {
    ($type:ty, $name:literal) => {
        impl utoipa::PartialSchema for $type {
            fn schema() -> utoipa::openapi::RefOr<utoipa::openapi::Schema> {
                let words = <$type as strum::VariantNames>::VARIANTS.iter().copied();
                let text = utoipa::openapi::ObjectBuilder::new()
                    .schema_type(utoipa::openapi::Type::String);
                text.enum_values(Some(words)).into()
            }
        }

        impl utoipa::ToSchema for $type {
            fn name() -> std::borrow::Cow<'static, str> {
                $name.into()
            }
        }
    };
}
use schema_of_words;
