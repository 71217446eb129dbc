//! Enums whose variants are spelt as words on the command line and in model files.

/// Declares an enum with `Display`, `FromStr` and `NAMES`, from `Variant = "word"` pairs.
macro_rules! keywords {
    (
        $(#[$attribute:meta])*
        $visibility:vis enum $name:ident {
            $($(#[$variant_attribute:meta])* $variant:ident = $word:literal),+ $(,)?
        }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        $visibility enum $name {
            $($(#[$variant_attribute])* $variant),+
        }

        impl $name {
            /// The words that `FromStr` takes and `Display` writes.
            $visibility const NAMES: &'static [&'static str] = &[$($word),+];
        }

        impl ::std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                formatter.pad(match self {
                    $(Self::$variant => $word),+
                })
            }
        }

        impl ::std::str::FromStr for $name {
            type Err = $crate::error::Error;

            fn from_str(word: &str) -> ::std::result::Result<Self, $crate::error::Error> {
                match word {
                    $($word => Ok(Self::$variant),)+
                    _ => Err($crate::error::Error::new(
                        $crate::error::ErrorKind::Usage,
                        format!(
                            "unknown {} `{word}`: choose one of {}",
                            stringify!($name).to_lowercase(),
                            Self::NAMES.join(", ")
                        ),
                    )),
                }
            }
        }
    };
}
pub(crate) use keywords;

#[cfg(test)]
mod tests {
    use crate::error::ErrorKind;

    keywords! {
        #[derive(Default)]
        enum Scheme {
            #[default]
            Plain = "plain",
            InverseCdf = "inverse-cdf",
        }
    }

    #[test]
    fn words_go_both_ways_and_a_wrong_one_lists_them() {
        assert_eq!("inverse-cdf".parse::<Scheme>().unwrap(), Scheme::InverseCdf);
        assert_eq!(Scheme::default().to_string(), "plain");
        let error = "other".parse::<Scheme>().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Usage);
        assert_eq!(error.to_string(), "unknown scheme `other`: choose one of plain, inverse-cdf");
    }
}

/// Keywords are stored as they are spelt.
pub(crate) mod word {
    use std::fmt::Display;
    use std::str::FromStr;

    use serde::{Deserialize, Deserializer, Serializer, de};

    pub(crate) fn serialize<S: Serializer>(word: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(word)
    }

    pub(crate) fn deserialize<'a, T: FromStr<Err: Display>, D: Deserializer<'a>>(
        from: D,
    ) -> Result<T, D::Error> {
        String::deserialize(from)?.parse().map_err(de::Error::custom)
    }
}
