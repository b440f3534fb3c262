-- What operators did, among the events that have been trimmed. Only trim writes here, so a commit
-- costs no more, and the acts that older servers committed are kept too.
CREATE TABLE leasehold.acts (
    revision bigint,
    -- Of the event's commit.
    base bigint NOT NULL,
    -- The namespace's count of acts up to and including this one.
    total bigint NOT NULL,
    namespace text COLLATE "C",
    -- As in the body of an events row.
    line text NOT NULL,
    PRIMARY KEY (namespace, revision)
);
